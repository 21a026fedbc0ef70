from __future__ import annotations

from typing import TYPE_CHECKING

import click

from pompdsl.cli.common import MODEL_FLAGS, Invocation, shared

if TYPE_CHECKING:
    from pompdsl.model.panel import Panel
    from pompdsl.model.system import System


@click.command("check")
@shared(*MODEL_FLAGS, "plot", "json")
@click.argument("model")
def command(invocation: Invocation, model: str) -> int:
    """Look for mistakes in a model and its data, without running it. --plot draws the data as read."""
    from pompdsl.language.diagnostics import ModelError
    from pompdsl.model.model import behind
    from pompdsl.model.panel import Panel

    system = None
    try:
        loaded = invocation.load(model, quiet=True)
        system = behind(loaded)
        source, diagnostics = system.resolved.source, invocation.diagnostics
        read = system.data.summary if isinstance(system, Panel) else system.dataset.summary
    except ModelError as problem:
        source, diagnostics, read = problem.source, problem.diagnostics, ""
        invocation.model_warnings += [
            f"line {d.line}: {d.message}" for d in diagnostics if d.severity == "warning"
        ]
    errors = sum(found.severity == "error" for found in diagnostics)
    if invocation.as_json:
        if system:
            _draw(system, invocation)
        invocation.print_json({"diagnostics": [found.to_dict() for found in diagnostics], "data": read})
        return int(errors > 0)
    for found in diagnostics:
        click.echo(found.render(source) + "\n")
    if read:
        click.echo(read)
    counts = {"error": errors, "warning": len(diagnostics) - errors}
    tally = " and ".join(f"{count} {kind}{'s' * (count > 1)}" for kind, count in counts.items() if count)
    click.echo(
        f"{source.label}: "
        + (f"{tally}. `pompdsl explain CODE` says more." if tally else "no problems found.")
    )
    if system:
        _draw(system, invocation)
    elif invocation.flags["plot"]:
        click.echo("The data will be drawn once there are no errors.", err=True)
    return int(errors > 0)


def _draw(system: System | Panel, invocation: Invocation) -> None:
    if invocation.flags["plot"]:
        from pompdsl.export.files import write_figure
        from pompdsl.model.system import System
        from pompdsl.plots.data import plot_data, plot_units

        if isinstance(system, System):
            write_figure(plot_data(system.resolved, system.dataset), invocation.flags["plot"])
        else:
            write_figure(plot_units(system.resolved, system.datasets), invocation.flags["plot"])
