"""A section for each ready model: what its header says, simulations over its data, and its text."""

import itertools
from pathlib import Path

import matplotlib.pyplot as plt

import pompdsl


def illustrated(page: str, folder: Path) -> str:
    """The list of ready models, with those sections before its credits. `folder`, from docs/, gets the pictures."""
    listing, heading, credits = page.partition("\n## Data\n")
    sections = []
    for name in sorted(pompdsl.ready_models(), key=lambda name: listing.index(f"| `{name}` |")):
        model, picture = pompdsl.load(name), (folder / f"{name}.png").as_posix()
        lines = model.text.splitlines()
        header = list(itertools.takewhile(lambda line: line.startswith("#"), lines))
        about = " ".join(line.lstrip("# ") for line in header)
        statements = "\n".join(lines[len(header) :])
        sections.append(
            f"\n## {name}\n\n{about}\n\n![Simulations of {name}, and its data](<{picture}>)\n\n"
            f"```pomp {name}.pomp\n{statements}\n```\n"
        )
        _draw(model, Path(__file__).parents[1] / picture)
        listing = listing.replace(f"| `{name}` |", f"| [`{name}`](#{name}) |")
    return listing + "".join(sections) + heading + credits


def _draw(model: pompdsl.Model, path: Path) -> None:
    figure = pompdsl.simulate(model, n=10, seed=1).plot()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    plt.close(figure)
