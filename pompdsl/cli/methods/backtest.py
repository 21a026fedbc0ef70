import click

import pompdsl
from pompdsl.cli.common import COUNT, Invocation, count_option, given, moment, shared
from pompdsl.cli.hubs import hub_options, shower
from pompdsl.cli.methods.fit import block_option
from pompdsl.cli.methods.forecast import draws_options


@click.command("backtest")
@shared()
@click.argument("model")
@click.option("--horizon", type=COUNT, required=True, help="How many observations ahead to forecast.")
@click.option("--refit", is_flag=True, help="Estimate again at each origin, from the data up to it.")
@click.option("--first", metavar="TIME", help="The first origin, as a time or a date.")
@count_option("--every", "Take every so many observations as an origin. Default: 1.")
@count_option("--particles", "In each filter. Default: 10,000, or 2,000 with --draws.")
@click.option("--effort", type=float, metavar="X", help="Scales the work of each refit. Default: 1.")
@block_option
@draws_options
@hub_options
def command(
    invocation: Invocation,
    model: str,
    first: str | None,
    hub: bool,
    location: str | None,
    **options: float | str | None,
) -> None:
    """Forecasts from every past origin, scored against what came."""
    loaded = invocation.load(model)
    show = shower(invocation, loaded, hub, location)
    settings = given(**options, first=first and moment(first, loaded)) | invocation.running()
    show(pompdsl.backtest(loaded, params=invocation.changes, fixed=invocation.fixed, **settings))
