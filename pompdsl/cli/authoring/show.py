import re
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from pompdsl.cli.common import MODEL_FLAGS, Invocation, shared
from pompdsl.errors import UsageError
from pompdsl.export.files import check_writable, replace_whole

if TYPE_CHECKING:
    from pompdsl.model.model import Model

Equations = Literal["latex", "markdown"]
_COMPONENTS = ["all", "rinit", "rprocess", "dmeasure", "rmeasure"]


class _Show(click.Command):
    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        """In `show --code flu.pomp`, the model is not the flag's optional value."""
        optional = {
            flag: option
            for option in self.params
            for flag in option.opts
            if flag in ("--code", "--asm", "--equations")
        }
        spelt = []
        for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
            choices = list(getattr(optional[argument].type, "choices", ())) if argument in optional else []
            is_model = (
                choices
                and following not in choices
                and (following.endswith(".pomp") or argument == arguments[0])
            )
            spelt.append(f"{argument}={choices[0]}" if is_model else argument)
        return super().parse_args(context, spelt)


def _write(path: str, content: str | bytes) -> None:
    with replace_whole(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)


def _texts(
    model: "Model",
    code: str | None,
    asm: str | None,
    equations: Equations | None,
    r: bool,
    per_particle: bool,
) -> dict[str, str]:
    component = next((name for name in (asm, code) if name not in (None, "all", "numpy")), None)
    texts = {}
    if equations:
        texts["equations"] = model.equations(equations)
    if asm:
        texts["asm"] = model.assembly(component)
    if code == "numpy":
        texts["code"] = model.to_numpy_script()
    elif code and not asm:
        texts["code"] = model.code(component, per_particle=per_particle)
    if r:
        texts["r"] = model.to_r()
    return texts


@click.command("show", cls=_Show)
@shared(*MODEL_FLAGS, "json")
@click.argument("model")
@click.option("--infected", metavar="E,I", help="The infected compartments, for R0.")
@click.option(
    "--equations",
    is_flag=False,
    flag_value="latex",
    type=click.Choice(["latex", "markdown"]),
    help="The equations.",
)
@click.option("--diagram", metavar="FILE", help="The flow diagram, as .svg, .png, .pdf, .dot or .mmd.")
@click.option(
    "--code",
    is_flag=False,
    flag_value="all",
    type=click.Choice([*_COMPONENTS, "numpy"]),
    help="The generated numba source, or with `numpy` a plain script that runs by itself.",
)
@click.option(
    "--per-particle",
    is_flag=True,
    help="With --code: the form in which each particle has its own parameters.",
)
@click.option(
    "--asm",
    is_flag=False,
    flag_value="all",
    type=click.Choice(_COMPONENTS),
    help="The machine code, and whether it is vectorised.",
)
@click.option("--r", is_flag=True, help="An R pomp script for the same model and data.")
@click.option("--out", metavar="FILE", help="Write the text here instead of printing it.")
def command(
    invocation: Invocation,
    model: str,
    infected: str | None,
    equations: Equations | None,
    diagram: str | None,
    code: str | None,
    per_particle: bool,
    asm: str | None,
    r: bool,
    out: str | None,
) -> None:
    """A summary of the model, or its equations, diagram, code or R script."""
    if per_particle and code == "numpy":
        raise UsageError("--per-particle is a form of the numba source, so it cannot go with --code numpy.")
    for path in filter(None, (out, diagram)):
        check_writable(path)
    loaded = invocation.load(model)
    fields: dict[str, object] = dict(_texts(loaded, code, asm, equations, r, per_particle))
    text = "\n".join(map(str, fields.values()))
    if diagram:
        from pompdsl.explain.diagram import FORMATS

        suffix = Path(diagram).suffix.lower()
        if suffix not in FORMATS:
            raise UsageError(f"--diagram needs a file ending in {', '.join(FORMATS)}, not {diagram!r}.")
        _write(diagram, loaded.diagram(FORMATS[suffix]))
        fields["diagram"] = diagram
    if not fields:
        summary = loaded.summary(
            [name.strip() for name in re.split(r",(?![^\[]*\])", infected)] if infected else None
        )
        fields, text = summary.to_dict(), str(summary)
    if out:
        _write(out, text.rstrip("\n") + "\n")
    if invocation.as_json:
        invocation.print_json(fields)
    elif text and not out:
        click.echo(text.rstrip("\n"))
