from typing import Any

import click

import pompdsl
from pompdsl.cli.common import Invocation, count_option, given, shared


@click.command("diagnose")
@shared()
@click.argument("model")
@count_option("--particles", "In the largest filters. Default: 10,000.")
@count_option("--reps", "How many filters of each size. Default: 20.")
def command(invocation: Invocation, model: str, **options: Any) -> None:
    """Whether to trust the likelihood: hard observations, Monte Carlo error and the step."""
    invocation.show(pompdsl.diagnose(invocation.load(model), **given(**options), **invocation.running()))
