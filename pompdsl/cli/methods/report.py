from typing import Any

import click

import pompdsl
from pompdsl.cli.common import MODEL_FLAGS, RUN_FLAGS, Invocation, count_option, given, shared
from pompdsl.cli.methods.fit import search_options
from pompdsl.errors import UsageError


@click.command("report")
@shared(*MODEL_FLAGS, *RUN_FLAGS, "plot", "json")
@click.argument("model")
@click.option("--out", "page", metavar="FILE", help="Write the page to this .html file.")
@click.option("--profile", multiple=True, metavar="NAME", help="Profile only this. Repeatable. Default: all.")
@click.option("--no-profiles", is_flag=True, help="Skip the profiles, which take most of the time.")
@click.option("--level", type=float, help="Of the intervals. Default: 0.95.")
@count_option("--starts", "Searches in the fit, as for `fit`.")
@count_option("--particles", "As for `fit` and `profile`.")
@count_option("--iterations", "As for `fit` and `profile`.")
@count_option("--reps", "As for `fit` and `profile`.")
@count_option("--points", "In each profile, as for `profile`.")
@search_options
def command(
    invocation: Invocation,
    model: str,
    page: str | None,
    profile: tuple[str, ...],
    no_profiles: bool,
    **options: Any,
) -> None:
    """The whole analysis as one HTML page."""
    from pompdsl.export.files import check_writable

    if profile and no_profiles:
        raise UsageError("Give --profile or --no-profiles, not both.")
    if page is not None:
        check_writable(page, (".html", ".htm"))
    elif not invocation.as_json:
        raise UsageError("Say where the page goes, as in --out report.html.")
    loaded, options = invocation.load(model), given(**options) | invocation.running()
    result = pompdsl.report(loaded, profiles=profile or not no_profiles, fixed=invocation.fixed, **options)
    invocation.show(result, {page: result.save} if page else None)
    if page is not None:
        click.echo(f"Wrote {page}", err=True)
