import click

import pompdsl
from pompdsl.cli.common import Invocation, count_option, given, shared


@click.command("abc")
@shared()
@click.argument("model")
@count_option("--draws", "How many to keep in each round. Default: 1,000.")
@count_option("--simulations", "In all the rounds together. Default: 500 for each draw.")
@count_option("--particles", "In each filter at the estimate. Default: 10,000.")
@count_option("--reps", "How many of those filters. Default: 10.")
def command(invocation: Invocation, model: str, **options: int | None) -> None:
    """An approximate posterior, from simulations whose probes are near the data's."""
    settings = given(**options) | invocation.running()
    invocation.show(pompdsl.abc(invocation.load(model), fixed=invocation.fixed, **settings))
