import click

import pompdsl
from pompdsl.cli.common import OUTPUT_FLAGS, Invocation, shared


@click.command("results")
@shared(*OUTPUT_FLAGS)
@click.argument("folder", metavar="DIR")
@click.option("--model", metavar="NAME", help="Only the models of this name, or whose fingerprint starts so.")
def command(invocation: Invocation, folder: str, model: str | None) -> None:
    """List, plot and export every likelihood in a store."""
    invocation.show(pompdsl.results(folder, model))
