import click

import pompdsl
from pompdsl.cli.common import COUNT_OR_ZERO, MODEL_FLAGS, OUTPUT_FLAGS, Invocation, moment, shared, time_list


@click.command("trace")
@shared(*MODEL_FLAGS, "seed", *OUTPUT_FLAGS)
@click.argument("model")
@click.option(
    "--steps", type=COUNT_OR_ZERO, help="How many steps to show. Default: 20, or all up to --until."
)
@click.option("--since", metavar="TIME", help="Show nothing before this time, unless it ends in a fault.")
@click.option("--until", metavar="TIME", help="Stop at this time.")
@click.option("--times", metavar="1:52", help="The observation times. Default: the data's.")
def command(
    invocation: Invocation, model: str, steps: int | None, times: str | None, **limits: str | None
) -> int:
    """Follow one particle step by step: each let, rate, draw and state."""
    loaded = invocation.load(model, whole=True)
    result = pompdsl.trace(
        loaded,
        steps,
        unit=invocation.flags["unit"],
        times=None if times is None else time_list(times, loaded),
        **{name: moment(text, loaded) for name, text in limits.items() if text is not None},
        **invocation.running(),
    )
    invocation.show(result)
    return 1 if result.fault else 0
