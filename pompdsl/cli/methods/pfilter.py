from typing import Any

import click

import pompdsl
from pompdsl.cli.common import Invocation, count_option, given, shared


@click.command("pfilter")
@shared()
@click.argument("model")
@count_option("--particles", "In each filter. Default: 10,000.")
@count_option("--reps", "How many filters. Default: 10.")
@click.option(
    "--precision", type=float, metavar="SE", help="Go on until the standard error is reliable and this small."
)
@click.option(
    "--effort", type=float, metavar="X", help="Scales the limit on the work for --precision. Default: 1."
)
@click.option(
    "--method",
    type=click.Choice(["particle", "kalman", "ekf", "direct"]),
    help="kalman is exact for a linear Gaussian model, and ekf approximates any other; direct never resamples. "
    "Default: particle.",
)
@count_option("--block-size", "For coupled units: how many are resampled together. Default: 1.")
@click.option(
    "--states", is_flag=True, help="Add the states' means and 95% bands to the output and the plot."
)
@count_option("--trajectories", "Add this many ancestral lines to a .nc output.")
@click.option("--code-file", metavar="FILE", help="Run this saved copy of the generated code.")
def command(invocation: Invocation, model: str, states: bool, code_file: str | None, **options: Any) -> None:
    """The log likelihood at the current parameters."""
    from pompdsl.model.model import behind

    loaded = invocation.load(model)
    has_bands = states and not (behind(loaded).resolved.is_coupled or (options["block_size"] or 1) > 1)
    options = given(**options, quantiles=(0.025, 0.5, 0.975) if has_bands else None, means=states or None)
    options |= invocation.running()
    invocation.show(pompdsl.pfilter(loaded.with_code(code_file) if code_file else loaded, **options))
