"""The flags that commands share, and the path from flags to a library call to the output.

A command is `@click.command()`, then `@shared(...)`, then its own options. Its function takes an
`Invocation` and those options, and calls `invocation.show(result)`.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import click

from pompdsl.cli import outputs
from pompdsl.errors import UsageError

if TYPE_CHECKING:
    from pompdsl.cli.outputs import Writer
    from pompdsl.inference.core.result import Result
    from pompdsl.language.diagnostics import Diagnostic
    from pompdsl.model.model import Model

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_DATE = re.compile(r"\d{4}([-/])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2\d{4}")
_PERIOD = re.compile(r"\d{4}(-?[WQ]\d\d?|-\d\d)", re.IGNORECASE)


class _Count(click.ParamType):
    """A whole number, which may be written 100000, 100_000 or 1e5."""

    name = "N"

    def __init__(self, least: int) -> None:
        self._least = least

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            number = int(value) if str(value).isdigit() else float(value)
        except ValueError:
            number = -1
        if not self._least <= number < 2**63 or number % 1:
            self.fail(f"{value!r} is not a whole number, at least {self._least}.", param, ctx)
        return int(number)


COUNT, COUNT_OR_ZERO = _Count(1), _Count(0)


def count_option(name: str, text: str) -> Decorator:
    """Left out, it is None, and `given` leaves the library's default in force."""
    return click.option(name, type=COUNT, help=text)


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


_OPTIONS: dict[str, Decorator] = {
    "data": click.option(
        "--data", metavar="FILE", help="A table to use instead of the one that the model names."
    ),
    "covariates": click.option("--covariates", metavar="FILE", help="Likewise, for the covariates."),
    "params": click.option(
        "--params", metavar="FILE", help="Start from the values in an earlier result's JSON or CSV."
    ),
    "set": click.option(
        "--set", multiple=True, metavar="NAME=VALUE", help="Change a parameter or a constant. Repeatable."
    ),
    "fix": click.option(
        "--fix", multiple=True, metavar="NAME[=VALUE]", help="Hold a parameter at its value. Repeatable."
    ),
    "process": click.option(
        "--process",
        type=click.Choice(["euler", "discrete", "gillespie", "ode"]),
        help="Override the kind of process.",
    ),
    "step": click.option("--step", metavar="LENGTH", help="Override the step, such as 1/24."),
    "unit": click.option("--unit", metavar="LABEL", help="Take this unit of a panel as a single series."),
    "seed": click.option(
        "--seed", type=COUNT_OR_ZERO, help="Fixes the result. Default: a fresh one, which is printed."
    ),
    "threads": click.option(
        "--threads", type=COUNT, help="Default: every core. It never changes the result."
    ),
    "store": click.option("--store", metavar="DIR", help="Keep finished work here, and resume from it."),
    "scheduler": click.option(
        "--scheduler", metavar="ADDRESS", help="Run on the workers of this Dask scheduler."
    ),
    "out": click.option("--out", metavar="FILE", help="Write the result as .csv, .nc or .json."),
    "plot": click.option("--plot", metavar="FILE", help="Draw the result as .png, .svg or .pdf."),
    "json": click.option("--json", is_flag=True, help="Print one JSON object instead of text."),
}
MODEL_FLAGS = ("data", "covariates", "params", "set", "fix", "process", "step", "unit")
RUN_FLAGS = ("seed", "threads", "store", "scheduler")
OUTPUT_FLAGS = ("out", "plot", "json")


@dataclass
class Invocation:
    """The shared flags of one command line."""

    flags: dict[str, Any]
    cleanup: ExitStack
    model_warnings: list[str] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)  # of the model that was loaded last

    @property
    def as_json(self) -> bool:
        return bool(self.flags.get("json"))

    @property
    def fixed(self) -> list[str]:
        return [entry.partition("=")[0].strip() for entry in self.flags.get("fix", ())]

    @property
    def changes(self) -> dict[str, Any]:
        """What --set and --fix give."""
        entries = [
            *self.flags.get("set", ()),
            *(entry for entry in self.flags.get("fix", ()) if "=" in entry),
        ]
        return dict(map(assignment, entries))

    def load(
        self, path: str, *, quiet: bool = False, whole: bool = False, changes: dict[str, Any] | None = None
    ) -> Model:
        """The model under the flags. Its warnings go to standard error, and into the JSON.

        `whole` leaves --unit to the command.
        """
        from pompdsl.model.loading import load
        from pompdsl.model.model import behind

        options = {name: self.flags.get(name) for name in ("data", "covariates", "process", "step")}
        own = changes is None
        changes = self.changes if changes is None else changes
        model = load(path, params=changes, **options)
        outputs.spare_the_inputs(behind(model).resolved, options["data"], options["covariates"])
        if self.flags.get("params"):
            from pompdsl.inference.core.saved_params import read_params

            model = model.with_params(read_params(self.flags["params"], behind(model))).with_params(changes)
        self.diagnostics = list(model.warnings)
        if not whole and self.flags.get("unit") is not None:
            model = model.unit(self.flags["unit"])
        for name in self.fixed if own else ():
            behind(model).members(name)
        for found in self.diagnostics:
            self.model_warnings.append(f"line {found.line}: {found.message}")
            if not quiet:
                click.echo(found.render(behind(model).resolved.source) + "\n", err=True)
        return model

    def running(self) -> dict[str, Any]:
        """`seed`, `threads`, `store` and `executor`, as far as they were given."""
        options = given(**{name: self.flags.get(name) for name in ("seed", "threads", "store")})
        if self.flags.get("scheduler"):
            from pompdsl.runs.cluster import connect

            options["executor"] = self.cleanup.enter_context(connect(self.flags["scheduler"]))
        return options

    def check_outputs(self) -> None:
        if self.flags.get("out") or self.flags.get("plot"):
            from pompdsl.export import files

            for name, suffixes in (("out", files.RESULT_SUFFIXES), ("plot", files.FIGURE_SUFFIXES)):
                if self.flags.get(name):
                    files.check_writable(self.flags[name], suffixes)

    def print_json(self, fields: dict[str, Any]) -> None:
        from pompdsl.export.files import strict_json

        click.echo(strict_json(fields | {"warnings": [*self.model_warnings, *fields.get("warnings", ())]}))

    def show(self, result: Result, extra: Mapping[str, Writer] | None = None) -> None:
        """Write the files, and print. `extra` has the command's own files, each with a function that writes it.

        If one cannot be written after all, it goes elsewhere, the rest is done as usual, and the exit code is 1.
        """
        from pompdsl.export.files import write_figure

        asked = {"out": result.save, "plot": lambda path: write_figure(result.plot(), path)}
        writers = {self.flags[name]: write for name, write in asked.items() if self.flags.get(name)}
        try:
            failures = outputs.write_all({**(extra or {}), **writers}, result.save)
        except KeyboardInterrupt:
            click.echo(repr(result), err=self.as_json)
            raise
        with outputs.printing(result.save, failures):
            if self.as_json:
                error = {"error": "\n".join(failures), "diagnostics": []} if failures else {}
                self.print_json(result.to_dict() | error)
            else:
                click.echo(result._describe())
                for warning in result.warnings:
                    click.echo(f"warning: {warning}", err=True)


def shared(*names: str) -> Decorator:
    """Add these shared flags; with none named, all. The function gets them as one `Invocation`."""
    names = names or (*MODEL_FLAGS, *RUN_FLAGS, *OUTPUT_FLAGS)

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def command(**options: Any) -> Any:
            with ExitStack() as cleanup:
                invocation = Invocation({name: options.pop(name) for name in names}, cleanup)
                invocation.check_outputs()
                return function(invocation, **options)

        # click lists options in reverse, and a command's own should come first in its help.
        own = command.__dict__.pop("__click_params__", [])
        for name in reversed(names):
            _OPTIONS[name](command)
        command.__dict__["__click_params__"] += own
        return command

    return decorate


def number(text: str) -> float:
    """Arithmetic such as 1/7 is allowed."""
    from pompdsl.language.frontend import evaluate_text

    return evaluate_text(text)


def assignment(entry: str) -> tuple[str, Any]:
    """NAME=VALUE, or NAME=[A, B, ...] for a family."""
    name, equals, value = entry.rpartition("=")
    if not equals or not name.strip():
        raise UsageError(f"Write NAME=VALUE, such as Beta=2.5, not {entry!r}.")
    value = value.strip()
    if value.startswith("[") and value.endswith("]"):
        return name.strip(), [number(part) for part in value.replace("[", "").replace("]", "").split(",")]
    return name.strip(), number(value)


def interval(text: str) -> tuple[float, float]:
    """LO:HI."""
    if text.count(":") != 1:
        raise UsageError(f"Write a range as LO:HI, such as 1:5, not {text!r}.")
    low, high = map(number, text.split(":"))
    return low, high


def moment(text: str, model: Model) -> float:
    """A number or a date, which must not be taken for a subtraction."""
    from pompdsl.inference.core.times import time_of_date
    from pompdsl.model.model import behind

    system, text = behind(model), text.strip()
    is_date = _DATE.fullmatch(text) or (system.compiled.dataset.calendar and _PERIOD.fullmatch(text))
    return time_of_date(system, text) if is_date else number(text)


def time_list(text: str, model: Model) -> list[float]:
    """FIRST:LAST, FIRST:LAST:STEP, or times with commas between them."""
    from pompdsl.data.time_axis import TimeAxis
    from pompdsl.model.model import behind

    if ":" not in text:
        return [moment(part, model) for part in text.split(",")]
    parts = text.split(":")
    first, last = (moment(part, model) for part in parts[:2])
    if (
        len(parts) == 2
        and (own := TimeAxis.of(behind(model).compiled.dataset).between(first, last)) is not None
    ):
        return own.tolist()
    step, *extra = [number(part) for part in parts[2:]] or [1.0]
    if extra or not step > 0 or not 0 <= (last - first) / step < 1e7:
        raise UsageError(
            f"Write times as FIRST:LAST or FIRST:LAST:STEP, running forwards, such as 1:52, not {text!r}."
        )
    # In decimal arithmetic, so that 0.1:1:0.1 has 0.3 and not 0.30000000000000004.
    count = int((last - first) / step + 1e-9) + 1
    return [float(Decimal(repr(first)) + k * Decimal(repr(step))) for k in range(count)]
