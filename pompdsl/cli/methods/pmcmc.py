import click

import pompdsl
from pompdsl.cli.common import COUNT, COUNT_OR_ZERO, Invocation, count_option, given, shared


@click.command("pmcmc")
@shared()
@click.argument("model")
@click.option(
    "--draws",
    "--iterations",
    "draws",
    type=COUNT,
    help="Kept from each chain. Default: from 2,000, until they converge.",
)
@count_option("--chains", "Default: 4.")
@click.option(
    "--warmup",
    type=COUNT_OR_ZERO,
    help="Iterations in which the proposal is learnt. Default: from 500, until it settles.",
)
@count_option("--particles", "In each filter. Default: chosen from the likelihood's variance.")
@click.option("--paths", type=COUNT_OR_ZERO, help="How many draws get a hidden path. Default: 1,000.")
def command(invocation: Invocation, model: str, **counts: int | None) -> None:
    """The Bayesian posterior, by particle MCMC."""
    loaded = invocation.load(model)
    invocation.show(pompdsl.pmcmc(loaded, fixed=invocation.fixed, **given(**counts), **invocation.running()))
