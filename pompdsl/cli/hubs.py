"""The flags with which `--out` writes the forecast hubs' quantile table."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import click

import pompdsl
from pompdsl.cli.common import Invocation
from pompdsl.errors import UsageError

if TYPE_CHECKING:
    from pompdsl.inference.core.result import Result
    from pompdsl.model.model import Model


def hub_options(command: Callable[..., None]) -> Callable[..., None]:
    text = "With --hub: the place. Default: the model's name, or each unit's label."
    command = click.option("--location", metavar="TEXT", help=text)(command)
    return click.option("--hub", is_flag=True, help="Make --out the forecast hubs' quantile table, as .csv.")(
        command
    )


def shower(invocation: Invocation, model: Model, hub: bool, location: str | None) -> Callable[[Result], None]:
    """What to show the result with. The flags are checked now, before the work."""
    if not hub and location is None:
        return invocation.show
    if not hub or not str(path := invocation.flags["out"]).lower().endswith(".csv"):
        raise UsageError(
            "The hubs' table needs both --hub and a .csv file, as in `--hub --out forecast.csv`."
        )
    if location is not None and model.units:
        raise UsageError("Each unit's label is its location, so leave --location out.")
    from pompdsl.export.files import write_csv

    invocation.flags["out"], place = None, location or invocation.flags["unit"]

    def show(result: Result) -> None:
        invocation.show(result, {path: lambda target: write_csv(pompdsl.hub_table(result, place), target)})

    return show
