from typing import Any

import click

import pompdsl
from pompdsl.cli.common import MODEL_FLAGS, RUN_FLAGS, Invocation, count_option, given, moment, shared
from pompdsl.cli.methods.fit import block_option, search_options
from pompdsl.errors import UsageError


@click.command("report")
@shared(*MODEL_FLAGS, *RUN_FLAGS, "plot", "json")
@click.argument("model")
@click.option("--out", "page", metavar="FILE", help="Write the page to this .html file.")
@click.option("--profile", multiple=True, metavar="NAME", help="Profile only this. Repeatable. Default: all.")
@click.option("--no-profiles", is_flag=True, help="Skip the profiles, which take most of the time.")
@click.option(
    "--section", multiple=True, metavar="NAME", help="Of those after the fit, only this. Repeatable."
)
@click.option(
    "--no-sections", is_flag=True, help="Skip the paths, scenarios, backtest, residuals and probes."
)
@click.option("--draws", metavar="FILE", help="Run those sections over these parameters, from pmcmc --out.")
@count_option("--horizon", "Of the backtest. Default: up to 4.")
@click.option("--until", metavar="TIME", help="The end of the scenarios. Default: the last observation.")
@click.option("--level", type=float, help="Of the intervals. Default: 0.95.")
@count_option("--starts", "Searches in the fit, as for `fit`.")
@count_option("--particles", "As for `fit` and `profile`.")
@count_option("--iterations", "As for `fit` and `profile`.")
@count_option("--reps", "As for `fit` and `profile`.")
@count_option("--points", "In each profile, as for `profile`.")
@search_options
@block_option
def command(
    invocation: Invocation,
    model: str,
    page: str | None,
    profile: tuple[str, ...],
    no_profiles: bool,
    section: tuple[str, ...],
    no_sections: bool,
    until: str | None,
    **options: Any,
) -> None:
    """The whole analysis as one HTML page."""
    from pompdsl.export.files import check_writable

    if profile and no_profiles:
        raise UsageError("Give --profile or --no-profiles, not both.")
    if section and no_sections:
        raise UsageError("Give --section or --no-sections, not both.")
    if page is not None:
        check_writable(page, (".html", ".htm"))
    elif not invocation.as_json:
        raise UsageError("Say where the page goes, as in --out report.html.")
    loaded, options = invocation.load(model), given(**options) | invocation.running()
    options |= {
        "sections": section or not no_sections,
        "until": None if until is None else moment(until, loaded),
    }
    result = pompdsl.report(loaded, profiles=profile or not no_profiles, fixed=invocation.fixed, **options)
    invocation.show(result, {page: result.save} if page else None)
    if page is not None:
        click.echo(f"Wrote {page}", err=True)
