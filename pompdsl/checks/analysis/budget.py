"""A limit on work that is counted, not timed, so that a model gets the same answer on every machine."""

STEPS_PER_CHECK = 200_000  # a step is about one operation of one expression


class Exhausted(Exception):
    """The check stops, and keeps what it has found."""


class Budget:
    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        self._left = STEPS_PER_CHECK

    def spend(self, steps: int = 1) -> None:
        self._left -= steps
        if self._left < 0:
            raise Exhausted
