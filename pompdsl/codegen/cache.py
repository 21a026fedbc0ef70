"""Files in the user's cache folder. The cache only ever saves time: whatever is wrong with it is ignored."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import platformdirs

_DIGEST_BYTES = 32


def cache_folder() -> Path:
    return Path(os.environ.get("POMPDSL_CACHE") or platformdirs.user_cache_dir("pompdsl"))


def digest(*parts: str | bytes) -> str:
    combined = hashlib.sha256()
    for part in parts:
        combined.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return combined.hexdigest()[:32]


def write_whole(path: Path, content: bytes) -> bool:
    """Replace a file in one move, so that a reader or another writer never sees part of it."""
    temporary = None
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        handle, temporary = tempfile.mkstemp(dir=path.parent, prefix=".partial-")
        with os.fdopen(handle, "wb") as file:
            file.write(content)
        os.chmod(temporary, 0o644)
        os.replace(temporary, path)
    except OSError:
        if temporary:
            with contextlib.suppress(OSError):
                os.unlink(temporary)
        return False
    return True


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def write_sealed(path: Path, content: bytes) -> None:
    write_whole(path, _seal(path, content) + content)


def read_sealed(path: Path) -> bytes | None:
    """What was written, or None if the file is absent, unreadable or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[_DIGEST_BYTES:]
    return content if stored[:_DIGEST_BYTES] == _seal(path, content) else None
