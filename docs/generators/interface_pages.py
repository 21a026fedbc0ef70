"""The reference pages of the commands, their JSON and the Python interface, read off the package itself."""

import dataclasses
import html
import inspect
import re
from collections.abc import Callable, Iterable, Iterator

import click
from end_to_end.interface import printed_json

import pompdsl
from pompdsl.cli.main import group

KINDS = {bool: "true or false", int: "number", float: "number", str: "text", type(None): "null"}
MOST_KEYS_SHOWN = 12


def commands() -> Iterator[str]:
    for name in group.list_commands(click.Context(group)):
        command = group.get_command(click.Context(group), name)
        context = click.Context(command)
        yield f"## {name}"
        yield f"```sh\npompdsl {name} {' '.join(command.collect_usage_pieces(context))}\n```"
        yield _prose(command.help)
        options = [each for each in command.params if isinstance(each, click.Option)]
        records = filter(None, (option.get_help_record(context) for option in options))
        yield _table(("Flag", "Meaning"), [(_code(flag), _prose(text)) for flag, text in records])


def json_keys() -> Iterator[str]:
    for line, failed, printed in printed_json():
        yield f"## {' '.join(line.split()[:2])}{', when it fails' * failed}"
        yield f"```sh\npompdsl {line} --json\n```"
        yield _table(("Key", "Holds"), [(_code(key), _shape(value)) for key, value in printed.items()])


def _shape(value: object) -> str:
    if isinstance(value, dict):
        keys = [*map(_code, list(value)[:MOST_KEYS_SHOWN]), *["…"] * (len(value) > MOST_KEYS_SHOWN)]
        return f"object with {', '.join(keys)}" if value else "object"
    if isinstance(value, list):
        return f"list, each: {_shape(value[0])}" if value else "list"
    return KINDS[type(value)]


def python() -> Iterator[str]:
    public = {name: getattr(pompdsl, name) for name in sorted(pompdsl.__all__, key=_functions_first)}
    summaries = {name: _prose(_own_doc(found)).split("\n\n")[0] for name, found in public.items()}
    yield _table(("Name", "What it is"), [(_link(name), text) for name, text in summaries.items()])
    for name, found in public.items():
        yield f"({_label(name)})=\n## {name}"
        if inspect.isclass(found):
            yield from _class(found)
        else:
            yield f"```python\n{_signature(f'pompdsl.{name}', found)}\n```"
            yield _prose(inspect.getdoc(found))


def _label(name: str) -> str:
    """Labels ignore case, and `trace` is not `Trace`."""
    return f"{'class' if name[0].isupper() else 'function'}-{name.lower()}"


def _link(name: str) -> str:
    return f"[`{name}`](#{_label(name)})"


def _functions_first(name: str) -> tuple[bool, str]:
    return name[0].isupper(), name


def _class(found: type) -> Iterator[str]:
    base = next((each for each in found.__mro__[1:] if each.__name__ in pompdsl.__all__), None)
    yield _prose(_own_doc(found))
    if base:
        yield f"It also has what a {_link(base.__name__)} has."
    inherited = _members(base or (Exception if issubclass(found, Exception) else object))
    rows = []
    for name in sorted(_members(found) - inherited):
        member = inspect.getattr_static(found, name, None)
        is_method = inspect.isfunction(member)
        described = is_method or hasattr(type(member), "__get__")
        shown = _signature(name, member, width=None) if is_method else name
        rows.append((_code(shown), _prose(inspect.getdoc(member)) if described else ""))
    yield _table(("Member", "Meaning"), rows)


def _own_doc(found: type | Callable[..., object]) -> str:
    """A dataclass with no docstring is given its signature as one."""
    text = found.__doc__ or ""
    return "" if text.startswith(f"{found.__name__}(") else text


def _members(found: type) -> set[str]:
    fields = [field.name for field in dataclasses.fields(found)] if dataclasses.is_dataclass(found) else []
    return {name for name in (*dir(found), *fields) if not name.startswith("_")}


def _signature(name: str, function: Callable[..., object], width: int | None = 90) -> str:
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    text = f"{name}{inspect.Signature(parameters)}"
    return re.sub(rf"(.{{{width - 20},}}?,) ", r"\1\n    ", text) if width else text


def _prose(text: str | None) -> str:
    """Markdown, in which only backticks mean anything."""
    pieces = re.split(r"(`[^`]*`)", inspect.cleandoc(text or "").replace("\b\n", ""))
    pieces[::2] = [re.sub(r"([*_\[|])", r"\\\1", html.escape(piece, quote=False)) for piece in pieces[::2]]
    return "".join(pieces)


def _code(text: str) -> str:
    return "`" + text.replace("|", r"\|") + "`"


def _table(heads: tuple[str, str], rows: Iterable[tuple[str, str]]) -> str:
    lines = [f"| {left} | {' '.join(right.split())} |" for left, right in rows]
    return "\n".join([f"| {' | '.join(heads)} |", "|---|---|", *lines]) if lines else ""
