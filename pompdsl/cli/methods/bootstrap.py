from typing import Any

import click

import pompdsl
from pompdsl.cli.common import COUNT, Invocation, count_option, given, shared
from pompdsl.cli.methods.fit import search_options


@click.command("bootstrap")
@shared()
@click.argument("model")
@click.option("-n", type=COUNT, help="How many data sets to simulate and fit. Default: 200.")
@click.option("--level", type=float, help="Of the intervals. Default: 0.95.")
@count_option("--starts", "Searches for each data set. Default: 1.")
@count_option("--particles", "In each search. Default: chosen from the filter's noise.")
@count_option("--iterations", "Of IF2, in each search. Default: 20.")
@count_option("--reps", "Fresh filters at the estimate and at each refit. Default: 2 at a refit.")
@search_options
def command(invocation: Invocation, model: str, **options: Any) -> None:
    """Intervals from fitting data simulated at the estimate."""
    options = given(**options) | invocation.running()
    invocation.show(pompdsl.bootstrap(invocation.load(model), fixed=invocation.fixed, **options))
