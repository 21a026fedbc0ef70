from typing import Any

import click

import pompdsl
from pompdsl.cli.common import Invocation, count_option, given, shared
from pompdsl.cli.methods.forecast import draws_options


@click.command("diagnose")
@shared()
@click.argument("model")
@count_option("--particles", "In the largest filters. Default: 10,000.")
@count_option("--reps", "How many filters of each size. Default: 20.")
@draws_options
def command(invocation: Invocation, model: str, **options: Any) -> None:
    """Whether to trust the model: hard observations, residuals, Monte Carlo error and the step."""
    loaded, settings = invocation.load(model), given(**options) | invocation.running()
    invocation.show(pompdsl.diagnose(loaded, params=invocation.changes, fixed=invocation.fixed, **settings))
