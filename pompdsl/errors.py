"""The errors that users see. Each explains itself, so the command prints no traceback."""


class PompError(Exception):
    """Base of every error that pompdsl raises on purpose."""


class UsageError(PompError, ValueError):
    """An argument or a flag that cannot be used as given."""


class KeptAside(PompError):
    """A file that was written whole, but under another name, which the message gives."""
