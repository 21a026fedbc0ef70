import click

import pompdsl
from pompdsl.cli.common import Invocation, shared
from pompdsl.cli.main import INTERRUPTED


@click.command("explore")
@shared("data", "covariates", "params", "set", "fix", "process", "step", "seed", "threads")
@click.argument("model")
@click.option("--port", type=click.IntRange(1, 65535), metavar="N", help="Default: any that is free.")
@click.option("--no-browser", is_flag=True, help="Only print the address.")
def command(invocation: Invocation, model: str, port: int | None, no_browser: bool) -> int:
    """A page with sliders, simulations, the likelihood and a fit. It follows the file."""
    from pompdsl.model.model import behind

    flags = invocation.flags
    # A file of values can be read only against a model that runs.
    params = behind(invocation.load(model, quiet=True)).chosen if flags["params"] else invocation.changes
    options = {name: flags[name] for name in ("data", "covariates", "process", "step", "seed", "threads")}
    explorer = pompdsl.explore(model, params=params, fixed=invocation.fixed, port=port, **options)
    explorer.show(browser=not no_browser)
    return INTERRUPTED
