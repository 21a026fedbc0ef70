from typing import Any

import click

import pompdsl
from pompdsl.cli.common import Invocation, given, moment, shared
from pompdsl.cli.methods.fit import block_option
from pompdsl.cli.methods.forecast import draws_options, path_options


@click.command("scenarios")
@shared()
@click.argument("model")
@click.option(
    "--until", metavar="TIME", help="The end of the totals, or its date. Default: the last observation."
)
@click.option(
    "--scenario", "names", multiple=True, metavar="NAME", help="Only this. Repeatable. Default: all."
)
@click.option("--level", type=float, help="Of the intervals. Default: 0.95.")
@path_options
@block_option
@draws_options
def command(
    invocation: Invocation, model: str, until: str | None, names: tuple[str, ...], **options: Any
) -> None:
    """What each scenario would have changed: cases averted."""
    loaded = invocation.load(model)
    options = given(**options, until=None if until is None else moment(until, loaded), names=names or None)
    options |= invocation.running()
    invocation.show(pompdsl.scenarios(loaded, params=invocation.changes, fixed=invocation.fixed, **options))
