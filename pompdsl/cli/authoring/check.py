import click

from pompdsl.cli.common import MODEL_FLAGS, Invocation, shared


@click.command("check")
@shared(*MODEL_FLAGS, "json")
@click.argument("model")
def command(invocation: Invocation, model: str) -> int:
    """Look for mistakes in a model and its data, without running it."""
    from pompdsl.language.diagnostics import ModelError
    from pompdsl.model.model import system_of

    try:
        loaded = invocation.load(model, quiet=True)
        source, diagnostics, read = (
            system_of(loaded).resolved.source,
            list(loaded.warnings),
            system_of(loaded).dataset.summary,
        )
    except ModelError as problem:
        source, diagnostics, read = problem.source, problem.diagnostics, ""
        invocation.model_warnings += [
            f"line {d.line}: {d.message}" for d in diagnostics if d.severity == "warning"
        ]
    errors = sum(found.severity == "error" for found in diagnostics)
    if invocation.as_json:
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
    return int(errors > 0)
