"""The command line that all the examples share."""

import argparse
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Options:
    folder: Path
    quick: bool

    def save(self, figure: Figure, name: str) -> None:
        path = self.folder / f"{name}.png"
        figure.savefig(path, dpi=100)
        print(f"Saved {path}")


def read_options(description: str | None) -> Options:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="where to save the pictures")
    parser.add_argument("--quick", action="store_true", help="use small counts, for a rough first look")
    given = parser.parse_args()
    try:
        given.folder.mkdir(parents=True, exist_ok=True)
    except OSError as problem:
        parser.error(f"cannot make the folder {given.folder}: {problem.strerror}")
    return Options(given.folder, given.quick)
