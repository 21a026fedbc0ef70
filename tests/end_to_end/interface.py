"""The public interface as a set of facts, one a line. Run this to record a release's: it prints them."""

import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
from pathlib import Path

import click

import pompdsl
from pompdsl.cli.main import group, run

SMALL = "--particles 50 --seed 1"
COMMAND_LINES = (
    "check boarding_school",
    "check mistaken.pomp",
    "show boarding_school",
    "show boarding_school --code --equations --r",
    "simulate boarding_school --seed 1",
    f"pfilter boarding_school {SMALL} --reps 2 --store kept",
    "pfilter boarding_school --particles 0",
    f"fit boarding_school {SMALL} --starts 2 --iterations 1 --reps 2",
    "fit linear_counts --seed 1 --starts 2",
    "profile linear_counts a --seed 1",
    "fisher linear_counts --seed 1",
    "bootstrap linear_counts --seed 1 -n 5",
    "sweep linear_counts --seed 1 --samples 200",
    "slice linear_counts a --seed 1",
    "compare linear_counts linear_counts --seed 1 --starts 2",
    "pmcmc linear_counts --seed 1 --draws 20 --warmup 20 --chains 2",
    f"smooth school_closure {SMALL} --paths 4",
    f"scenarios school_closure {SMALL} --paths 4",
    f"forecast boarding_school {SMALL} --horizon 1",
    f"backtest boarding_school {SMALL} --horizon 1",
    "probe boarding_school --seed 1 --simulations 100",
    "abc linear_counts --seed 1 --draws 20 --simulations 400",
    f"pfilter boarding_school {SMALL} --reps 2 --method ekf",
    "fit linear_counts --seed 1 --starts 2 --iterations 2 --method synthetic",
    "report linear_counts --seed 1 --starts 2 --out page.html",
    "trace boarding_school --seed 1 --steps 2",
    "verify linear_counts --seed 1 --particles 200",
    f"diagnose boarding_school {SMALL} --reps 5",
    "results kept",
)


def arguments_of(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name} takes {parameter.name}"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {parameter.name} in place {place}"
        if parameter.default is not parameter.empty:
            yield f"{name} does without {parameter.name}"


def python_facts():
    for name in pompdsl.__all__:
        yield name
        found = getattr(pompdsl, name)
        if not inspect.isclass(found):
            yield from arguments_of(name, found)
            continue
        yield from (
            f"{name} is a {base.__name__}" for base in found.__mro__ if base.__name__ in pompdsl.__all__
        )
        fields = (
            [field.name for field in dataclasses.fields(found)] if dataclasses.is_dataclass(found) else []
        )
        inherited = dir(Exception) if issubclass(found, Exception) else ()
        for member in {*dir(found), *fields}.difference(inherited):
            if not member.startswith("_"):
                yield f"{name}.{member}"
                if inspect.isfunction(method := getattr(found, member, None)):
                    yield from arguments_of(f"{name}.{member}", method)
    yield from (f"Model.{member}" for member in vars(pompdsl.load("linear_counts")) if member[0] != "_")


def command_facts():
    context = click.Context(group)
    for name in group.list_commands(context):
        yield f"pompdsl {name}"
        for option in group.get_command(context, name).params:
            for flag in option.opts if isinstance(option, click.Option) else ():
                yield f"pompdsl {name} {flag}"
                yield from (
                    f"pompdsl {name} {flag} {choice}" for choice in getattr(option.type, "choices", ())
                )


def keys_in(value, path):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from keys_in(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from keys_in(inner, f"{path}[]")


def printed_json():
    """Each command line, whether it failed, and what it printed."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("mistaken.pomp").write_text("S -> I at Beta")
        for line in COMMAND_LINES:
            with (
                contextlib.redirect_stdout(io.StringIO()) as printed,
                contextlib.redirect_stderr(io.StringIO()),
            ):
                code = run([*line.split(), "--json"])
            yield line, bool(code), json.loads(printed.getvalue())


def json_facts():
    for line, failed, printed in printed_json():
        yield from keys_in(printed, f"JSON of {' '.join(line.split()[:2])}{' when it fails' * failed}: ")


def facts():
    return {*python_facts(), *command_facts(), *json_facts()}


if __name__ == "__main__":
    print(*sorted(facts()), sep="\n")
