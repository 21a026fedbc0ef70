from typing import Any

import click

import pompdsl
from pompdsl.cli.common import Invocation, count_option, given, interval, shared
from pompdsl.errors import UsageError

_FOR_A_TABLE = ("out", "plot", "json", "threads", "seed")


def named_range(entry: str) -> tuple[str, tuple[float, float]]:
    name, equals, ends = entry.rpartition("=")
    if not equals or not name.strip():
        raise UsageError(f"Write NAME=LO:HI, such as Beta=1:5, not {entry!r}.")
    return name.strip(), interval(ends)


@click.command("sweep")
@shared()
@click.argument("model", required=False)
@count_option("--samples", "Default: 100,000, or 5,000 if each needs filters.")
@click.option("--box", multiple=True, metavar="NAME=LO:HI", help="Replaces its `search` range. Repeatable.")
@click.option(
    "--find-box", is_flag=True, help="Find the ranges that --box does not give from the likelihood."
)
@click.option("--level", type=float, help="Of the intervals. Default: 0.95.")
@count_option("--particles", "In each filter. Default: 1,000.")
@count_option("--reps", "Filters at each sample. Default: 2.")
@click.option(
    "--table", metavar="FILE", help="Your own uniform samples and their likelihoods, in place of MODEL."
)
@click.option(
    "--names", multiple=True, metavar="COLUMN", help="A parameter in the table. Repeatable. Default: all."
)
@click.option("--loglik", metavar="COLUMN", help="The table's log likelihoods. Default: loglik.")
@click.option("--nll", metavar="COLUMN", help="Or its negative log likelihoods. Default: nll.")
def command(
    invocation: Invocation,
    model: str | None,
    table: str | None,
    box: tuple[str, ...],
    names: tuple[str, ...],
    **options: Any,
) -> None:
    """The weighted mean of uniform samples, and its covariance."""
    if (model is None) == (table is None):
        raise UsageError("Give either a MODEL or --table FILE.")
    options = given(**options, box=dict(map(named_range, box)), names=names or None)
    if model is not None:
        loaded = invocation.load(model)
        invocation.show(
            pompdsl.weighted_mean(loaded, fixed=invocation.fixed, **options, **invocation.running())
        )
    elif stray := [name for name, value in invocation.flags.items() if value and name not in _FOR_A_TABLE]:
        raise UsageError(f"--{stray[0]} needs a MODEL; a table is taken as it is.")
    else:
        invocation.show(pompdsl.weighted_mean(table, **options))
