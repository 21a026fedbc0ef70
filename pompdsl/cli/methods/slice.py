from typing import Any

import click

import pompdsl
from pompdsl.cli.common import Invocation, count_option, given, interval, shared
from pompdsl.cli.methods.sweep import named_range
from pompdsl.errors import UsageError


@click.command("slice")
@shared()
@click.argument("model")
@click.argument("name")
@click.argument("name2", required=False)
@click.option(
    "--range",
    "ranges",
    multiple=True,
    metavar="[NAME=]LO:HI",
    help="Once for each name, in order or named. Default: its `search` range.",
)
@count_option("--points", "Along each axis. Default: 41; in two dimensions 61, or 21 if each needs filters.")
@click.option("--log", is_flag=True, help="Space the points evenly in the logarithm.")
@count_option("--particles", "In each filter. Default: 2,000.")
@count_option("--reps", "Filters at each point. Default: 3.")
@click.option("--depth", type=float, help="Grey what lies this far below the highest point. Default: 25.")
def command(
    invocation: Invocation, model: str, name: str, name2: str | None, ranges: tuple[str, ...], **options: Any
) -> None:
    """The log likelihood along one or two parameters."""
    box = dict(named_range(entry) for entry in ranges if "=" in entry)
    unnamed = [interval(entry) for entry in ranges if "=" not in entry]
    waiting = [one for one in (name, name2) if one is not None and one not in box]
    if len(unnamed) > len(waiting):
        raise UsageError("Give at most one --range for each name.")
    box |= zip(waiting, unnamed, strict=False)
    loaded = invocation.load(model)
    options = given(**options) | invocation.running()
    invocation.show(pompdsl.slice(loaded, name, name2, range=box, fixed=invocation.fixed, **options))
