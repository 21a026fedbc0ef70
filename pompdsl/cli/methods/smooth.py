from typing import Any

import click

import pompdsl
from pompdsl.cli.common import Invocation, given, shared
from pompdsl.cli.methods.fit import block_option
from pompdsl.cli.methods.forecast import draws_options, path_options, quantiles_option


@click.command("smooth")
@shared()
@click.argument("model")
@path_options
@quantiles_option
@block_option
@draws_options
def command(invocation: Invocation, model: str, **options: Any) -> None:
    """The states, counts and lets, given all the data."""
    loaded, options = invocation.load(model), given(**options) | invocation.running()
    invocation.show(pompdsl.smooth(loaded, params=invocation.changes, fixed=invocation.fixed, **options))
