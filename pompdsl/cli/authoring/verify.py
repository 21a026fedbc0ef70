import click

import pompdsl
from pompdsl.cli.common import MODEL_FLAGS, OUTPUT_FLAGS, Invocation, count_option, given, shared, time_list


@click.command("verify")
@shared(*MODEL_FLAGS, "seed", *OUTPUT_FLAGS)
@click.argument("model")
@count_option("--particles", "In each statistical comparison. Default: 4,000.")
@click.option("--times", metavar="1:52", help="The observation times. Default: the data's.")
@click.option("--code-file", metavar="FILE", help="Verify this saved copy of the generated code.")
def command(
    invocation: Invocation, model: str, particles: int | None, times: str | None, code_file: str | None
) -> int:
    """Compare the compiled model with a plain interpreter. Exits with 1 if they disagree."""
    loaded = invocation.load(model)
    options = given(particles=particles, times=None if times is None else time_list(times, loaded))
    result = pompdsl.verify(
        loaded.with_code(code_file) if code_file else loaded, **options, **invocation.running()
    )
    invocation.show(result)
    return 0 if result.passed else 1
