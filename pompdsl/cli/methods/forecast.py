from typing import Any

import click

import pompdsl
from pompdsl.cli.common import Invocation, count_option, given, number, shared, time_list


@click.command("forecast")
@shared()
@click.argument("model")
@count_option("--horizon", "How many observation intervals beyond the data.")
@click.option("--times", metavar="15:21", help="Instead of --horizon: FIRST:LAST[:STEP] or a list.")
@click.option("--quantiles", metavar="LEVELS", help="Default: 0.025,0.25,0.5,0.75,0.975.")
@count_option("--particles", "In each filter. Default: 10,000, or 2,000 with --draws.")
@click.option("--draws", metavar="FILE", help="Carry the uncertainty of these parameters, from pmcmc --out.")
@count_option("--max-draws", "Use at most this many of them. Default: 200.")
def command(
    invocation: Invocation, model: str, times: str | None, quantiles: str | None, **options: Any
) -> None:
    """Bands for the states and the observations after the data."""
    loaded = invocation.load(model)
    options = given(
        **options,
        times=None if times is None else time_list(times, loaded),
        quantiles=None if quantiles is None else [number(level) for level in quantiles.split(",")],
    )
    invocation.show(
        pompdsl.forecast(
            loaded, params=invocation.changes, fixed=invocation.fixed, **options, **invocation.running()
        )
    )
