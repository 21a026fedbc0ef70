from collections.abc import Callable

import click

import pompdsl
from pompdsl.cli.common import Invocation, count_option, given, shared

_INTERRUPTED = 130


block_option = count_option("--block-size", "For coupled units: how many are resampled together. Default: 1.")


def search_options(command: Callable[..., object]) -> Callable[..., object]:
    """For every command that stands on `fit`."""
    effort = click.option("--effort", type=float, metavar="X", help="Scales the limit on work. Default: 1.")
    tolerance = click.option(
        "--tolerance", type=float, help="The log likelihood that may be left. Default: 0.3."
    )
    return tolerance(effort(command))


@click.command("fit")
@shared()
@click.argument("model")
@count_option("--starts", "How many searches. Default: 20.")
@count_option("--particles", "In the first round of searches. Default: chosen from the filter's noise.")
@count_option("--iterations", "Of IF2, in each of two rounds. Default: short rounds, while they gain.")
@count_option("--reps", "Fresh filters at the estimate. Default: enough for a standard error of 0.2.")
@click.option(
    "--method",
    type=click.Choice(["if2", "ekf", "synthetic", "moments", "forecasting", "em"]),
    help="The others maximise stand-ins for the likelihood. Default: if2.",
)
@count_option("--simulations", "For those that simulate: the data sets, or paths, at each point.")
@search_options
@block_option
def command(invocation: Invocation, model: str, **settings: float | str | None) -> int:
    """The maximum likelihood estimate. Ctrl-C gives the best point so far."""
    options = given(**settings) | invocation.running()
    result = pompdsl.fit(invocation.load(model), fixed=invocation.fixed, **options)
    invocation.show(result)
    if not result.finished:
        click.echo("Interrupted.", err=True)
    return 0 if result.finished else _INTERRUPTED
