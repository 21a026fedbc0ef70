from typing import Any

import click

import pompdsl
from pompdsl.cli.common import Invocation, count_option, given, interval, shared
from pompdsl.cli.methods.fit import block_option, search_options


@click.command("profile")
@shared()
@click.argument("model")
@click.argument("name")
@click.option("--level", type=float, help="Of the interval. Default: 0.95.")
@click.option("--range", "ends", metavar="LO:HI", help="Default: widened until the cutoff is crossed.")
@count_option("--points", "About how many. Default: 24.")
@count_option("--starts", "Searches at each point. Default: 2.")
@count_option("--particles", "In each search. Default: chosen from the filter's noise.")
@count_option("--iterations", "Of IF2, in each search. Default: 30.")
@count_option("--reps", "Fresh filters at each point. Default: 10.")
@search_options
@block_option
def command(invocation: Invocation, model: str, name: str, ends: str | None, **options: Any) -> None:
    """The profile likelihood interval of NAME.

    NAME is a parameter, a constant, a derived `let`, or an expression such as "R0 = Beta/mu_I".
    """
    options = given(range=None if ends is None else interval(ends), **options)
    invocation.show(
        pompdsl.profile(
            invocation.load(model), name, fixed=invocation.fixed, **options, **invocation.running()
        )
    )
