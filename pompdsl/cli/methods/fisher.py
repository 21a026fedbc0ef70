from typing import Any

import click

import pompdsl
from pompdsl.cli.common import Invocation, count_option, given, shared
from pompdsl.cli.methods.fit import block_option, search_options


@click.command("fisher")
@shared()
@click.argument("model")
@click.option("--level", type=float, help="Of the intervals. Default: 0.95.")
@count_option("--points", "To fit the quadratic to, if the likelihood is not exact. Default: 12 a term.")
@count_option("--particles", "In the fit; each point's filters have ten times as many. Default: chosen.")
@count_option("--iterations", "Of IF2, in the fit, as for `fit`.")
@count_option("--reps", "Filters at each point. Default: 4.")
@search_options
@block_option
def command(invocation: Invocation, model: str, **options: Any) -> None:
    """Standard errors from the curvature of the likelihood."""
    options = given(**options) | invocation.running()
    invocation.show(pompdsl.fisher(invocation.load(model), fixed=invocation.fixed, **options))
