"""Install the last commit as a user would, outside the checkout, and run it. It needs git and uv.

From the wheel and from a git URL: on the oldest Python with the lowest versions that pyproject.toml allows,
and on the newest Python with the newest. Arguments after `--` go to pytest, once at each end.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
USER_EXTRAS = ("parquet", "cluster")
README_COMMAND = "fit boarding_school"
SMALL = "--seed 1 --starts 2 --particles 200 --iterations 3 --reps 2"
# Between them these use the shipped files, and the libraries that the README's command does not.
OTHER_COMMANDS = (
    "new boarding_school",
    "explain missing-file",
    "check boarding_school.pomp --plot data.png",
    "show boarding_school.pomp --equations --diagram flow.svg",
    f"fit boarding_school.pomp {SMALL} --store runs --out fit.nc --plot fit.pdf",
    "results runs --out all.csv",
    f"report boarding_school.pomp {SMALL} --store runs --no-profiles --out page.html",
    "lsp",
)


def call(*command: str | Path, **options: object) -> str:
    """The output. A failure ends the script."""
    done = subprocess.run(
        command, input="", capture_output=True, encoding="utf-8", errors="replace", **options
    )
    if done.returncode or "Traceback" in done.stderr:
        sys.exit(f"FAILED: {' '.join(map(str, command))}\n{done.stdout}{done.stderr}")
    return done.stdout


def program(venv: Path, name: str) -> Path:
    return venv / ("Scripts" if os.name == "nt" else "bin") / name


def lowest_versions(project: dict) -> list[str]:
    """Each lower bound as an exact pin, so that one which cannot be installed with the rest is an error."""
    wanted = [
        *project["dependencies"],
        *(each for x in USER_EXTRAS for each in project["optional-dependencies"][x]),
    ]
    if unbounded := [each for each in wanted if ">=" not in each and ";" not in each]:
        sys.exit(f"FAILED: no lower bound for {', '.join(unbounded)}")
    return [each.replace(">=", "==") for each in wanted]


def install(python: str, source: str, venv: Path, pins: list[str], extras: str) -> None:
    """The same folder is used again, so that the bytecode of the first installation serves the second."""
    call("uv", "venv", "--clear", "--python", python, venv)
    target = ["--python", program(venv, "python")]
    # A user has no compiler, so everything must be there as a wheel.
    wheels = ["--only-binary=:all:"] if source.endswith(".whl") and not extras else []
    call("uv", "pip", "install", *target, *wheels, f"pompdsl{extras} @ {source}", *pins)
    call("uv", "pip", "check", *target)


def try_out(venv: Path, folder: Path, lines: tuple[str, ...], quick: bool) -> None:
    folder.mkdir()
    home = call(program(venv, "python"), "-c", "import pompdsl; print(pompdsl.__file__)", cwd=folder)
    if not Path(home.strip()).resolve().is_relative_to(venv):
        sys.exit(f"FAILED: pompdsl was imported from {home}")
    line = f"{README_COMMAND} {SMALL if quick else ''} --json"
    fit = json.loads(call(program(venv, "pompdsl"), *line.split(), cwd=folder))
    print(f"  pompdsl {line}: {fit['loglik']:.2f}", flush=True)
    if not quick and not -76 < fit["loglik"] < -72:  # the maximum is near -73.7
        sys.exit("FAILED: that is not the maximum")
    for line in lines:
        call(program(venv, "pompdsl"), *line.split(), cwd=folder)
        print(f"  pompdsl {line}", flush=True)


def check(scratch: Path, options: argparse.Namespace) -> None:
    clone = scratch / "clone"
    call("git", "clone", "--quiet", ROOT, clone)
    project = tomllib.loads((clone / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    call("uv", "build", "--out-dir", scratch / "dist", clone)  # by way of the sdist, which is thus tried too
    sources = {"wheel": next(scratch.glob("dist/*.whl")).as_uri(), "git": f"git+{clone.as_uri()}"}
    oldest = options.oldest or project["requires-python"].removeprefix(">=")
    ends = {"lowest": (oldest, lowest_versions(project)), "newest": (options.newest, [])}
    for end in [options.only] if options.only else ends:
        (python, pins), venv = ends[end], scratch / end
        for kind, source in sources.items():
            install(python, source, venv, pins, "")
            listed = call("uv", "pip", "freeze", "--python", program(venv, "python"))
            shown = ", ".join(
                re.findall(r"^(?:numba|numpy|scipy|pandas|arviz|h5py)==\S+", listed, re.MULTILINE)
            )
            print(f"{kind}, {call(program(venv, 'python'), '-V').strip()}, {end}: {shown}", flush=True)
            try_out(venv, scratch / f"{end} {kind}", OTHER_COMMANDS if kind == "wheel" else (), options.quick)
        if options.pytest:
            install(python, sources["wheel"], venv, pins, "[test]")
            if subprocess.run([program(venv, "pytest"), *options.pytest], cwd=clone).returncode:
                sys.exit(f"FAILED: the tests, with the {end} versions")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--oldest", metavar="PYTHON", help="a version or a path; default: the oldest allowed")
    parser.add_argument("--newest", metavar="PYTHON", default="3.14", help="likewise; default: 3.14")
    parser.add_argument("--only", choices=["lowest", "newest"])
    parser.add_argument("--quick", action="store_true", help="a small fit in place of the README's")
    parser.add_argument("pytest", nargs="*")
    options = parser.parse_args()
    if not shutil.which("uv"):
        sys.exit("This needs uv: pip install uv")
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder).resolve()
        for name in ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE"):
            os.environ.pop(name, None)
        os.environ["POMPDSL_CACHE"] = str(scratch / "cache")
        os.environ["PYTHONPYCACHEPREFIX"] = str(scratch / "bytecode")
        check(scratch, options)
    print("Every installation works.")


if __name__ == "__main__":
    main()
