import click

import pompdsl
from pompdsl.cli.common import COUNT, MODEL_FLAGS, OUTPUT_FLAGS, Invocation, given, shared, time_list


@click.command("simulate")
@shared(*MODEL_FLAGS, "seed", "threads", "scheduler", *OUTPUT_FLAGS)
@click.argument("model")
@click.option("-n", type=COUNT, help="How many simulations. Default: 1.")
@click.option("--times", metavar="1:52", help="FIRST:LAST[:STEP] or a list. Default: the data's times.")
@click.option("--code-file", metavar="FILE", help="Run this saved copy of the generated code.")
def command(
    invocation: Invocation, model: str, n: int | None, times: str | None, code_file: str | None
) -> None:
    """Simulate the states and the observations."""
    loaded = invocation.load(model)
    options = given(n=n, times=None if times is None else time_list(times, loaded)) | invocation.running()
    invocation.show(pompdsl.simulate(loaded.with_code(code_file) if code_file else loaded, **options))
