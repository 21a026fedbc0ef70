import click

import pompdsl
from pompdsl.cli.common import Invocation, count_option, given, shared


@click.command("fit")
@shared()
@click.argument("model")
@count_option("--starts", "How many searches. Default: 20.")
@count_option("--particles", "In the first round of searches. Default: 2,000.")
@count_option("--iterations", "Of IF2, in each of the two rounds. Default: 60.")
@count_option("--reps", "Fresh filters at the estimate. Default: 10.")
def command(invocation: Invocation, model: str, **counts: int | None) -> None:
    """The maximum likelihood estimate."""
    invocation.show(
        pompdsl.fit(invocation.load(model), fixed=invocation.fixed, **given(**counts), **invocation.running())
    )
