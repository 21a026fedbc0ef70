import click


@click.command("lsp")
@click.option("--stdio", is_flag=True, hidden=True)  # some editors add it unasked
def command(stdio: bool) -> None:
    """The language server, for an editor to start."""
    from pompdsl.editor.server import server

    server.start_io()
