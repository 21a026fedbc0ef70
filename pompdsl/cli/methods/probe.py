import click

import pompdsl
from pompdsl.cli.common import Invocation, count_option, given, shared
from pompdsl.cli.methods.forecast import draws_options


@click.command("probe")
@shared()
@click.argument("model")
@count_option("--simulations", "How many data sets to simulate. Default: 2,000.")
@draws_options
def command(invocation: Invocation, model: str, **options: int | str | None) -> None:
    """Where the data's summaries fall among those of simulations."""
    loaded, settings = invocation.load(model), given(**options) | invocation.running()
    invocation.show(pompdsl.probe(loaded, params=invocation.changes, fixed=invocation.fixed, **settings))
