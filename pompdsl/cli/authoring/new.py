import click

from pompdsl.errors import UsageError
from pompdsl.host import shell_word


@click.command("new")
@click.argument("name", required=False)
@click.option("--from", "table", metavar="FILE", help="Look at this table, and write a model that reads it.")
@click.option("--sheet", metavar="NAME", help="With --from, the sheet of a workbook.")
def command(name: str | None, table: str | None, sheet: str | None) -> None:
    """Copy a ready model and its data into this folder, or start one from a table. Alone, it lists them."""
    if table is not None:
        _start_from(table, name, sheet)
        return
    if sheet is not None:
        raise UsageError("--sheet goes with --from FILE.")
    from pompdsl.model import starter

    if name is None:
        click.echo(starter.catalogue())
        return
    written = starter.copy_ready_model(name)
    click.echo(f"Wrote {', '.join(map(str, written))}\nNext: pompdsl fit {written[0]}")


def _start_from(table: str, name: str | None, sheet: str | None) -> None:
    from pompdsl.model.first_draft import write_draft

    draft = write_draft(table, name, sheet)
    path = shell_word(str(draft.path))
    click.echo(f"{draft.describe()}\n\nWrote {draft.path}\nNext: pompdsl check {path} --plot data.png")
