import click

from pompdsl.checks import manual


@click.command("explain")
@click.argument("code", required=False)
def command(code: str | None) -> None:
    """The manual's entry for an error or a warning. Alone, it lists the codes."""
    click.echo(manual.explain(code) if code else "\n".join(manual.codes()))
