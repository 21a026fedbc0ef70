import click


@click.command("new")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """Copy a ready model and its data into this folder. Alone, it lists them."""
    from pompdsl import starter

    if name is None:
        click.echo(starter.catalogue())
        return
    written = starter.copy_ready_model(name)
    click.echo(f"Wrote {', '.join(map(str, written))}\nNext: pompdsl fit {written[0]}")
