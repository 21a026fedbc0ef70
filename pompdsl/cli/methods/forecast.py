from collections.abc import Callable
from typing import Any

import click

import pompdsl
from pompdsl.cli.common import Invocation, count_option, given, number, shared, time_list
from pompdsl.cli.hubs import hub_options, shower
from pompdsl.cli.methods.fit import block_option

Command = Callable[..., None]

quantiles_option = click.option(
    "--quantiles",
    metavar="LEVELS",
    callback=lambda _, __, text: None if text is None else [number(level) for level in text.split(",")],
    help="Default: 0.025,0.25,0.5,0.75,0.975.",
)


def draws_options(command: Command) -> Command:
    text = "Carry the uncertainty of these parameters, from pmcmc --out."
    command = count_option("--max-draws", "Use at most this many of them. Default: 200.")(command)
    return click.option("--draws", metavar="FILE", help=text)(command)


def path_options(command: Command) -> Command:
    command = click.option("--effort", type=float, help="Scales the filters' work. Default: 1.")(command)
    command = count_option("--particles", "In each filter. Default: chosen from a filter's noise.")(command)
    return count_option("--paths", "Default: 1,000.")(command)


@click.command("forecast")
@shared()
@click.argument("model")
@count_option("--horizon", "How many observation intervals beyond the data.")
@click.option("--times", metavar="15:21", help="Instead of --horizon: FIRST:LAST[:STEP] or a list.")
@quantiles_option
@count_option("--particles", "In each filter. Default: 10,000, or 2,000 with --draws.")
@click.option("--scenario", metavar="NAME", help="Forecast under this scenario of the model.")
@block_option
@draws_options
@hub_options
def command(
    invocation: Invocation, model: str, times: str | None, hub: bool, location: str | None, **options: Any
) -> None:
    """Bands for the states and the observations after the data."""
    loaded = invocation.load(model)
    show = shower(invocation, loaded, hub, location)
    options = given(**options, times=None if times is None else time_list(times, loaded))
    show(
        pompdsl.forecast(
            loaded, params=invocation.changes, fixed=invocation.fixed, **options, **invocation.running()
        )
    )
