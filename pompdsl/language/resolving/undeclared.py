"""Names that are used but not declared: each likely typo on its own, and the rest in one error."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from pompdsl.language import limits, spellings
from pompdsl.language.columns import DerivedColumn
from pompdsl.language.diagnostics import closest
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import listing
from pompdsl.language.resolving.calling.calls import FUNCTIONS
from pompdsl.language.resolving.names import Names, Role
from pompdsl.language.sources import DataSource

_COMPARISONS = 20_000  # pairs of names; comparing spellings is slow
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"


def report_undeclared(
    names: Names,
    statements: Sequence[s.Statement],
    tables: tuple[DataSource, ...],
    derived: Sequence[DerivedColumn],
) -> None:
    if not names.unknown:
        return
    nodes = [node for statement in statements for node in s.walk(statement)]
    quote = names.problems.source.quote
    domains = {node.variable: quote(node.domain.span) for node in nodes if isinstance(node, s.Loop)}
    affordable = len(names.unknown) * len(names.families) <= _COMPARISONS
    columns = {column.name.partition("[")[0] for column in derived}
    columns.update(names.facts.reader.column_names(tables) if names.facts.reader else ())
    missing = []
    for name, found in sorted(names.unknown.items(), key=lambda item: min(item[1])):
        spans = sorted(found)
        reference = found[spans[0]][0]
        roles = {role for _, role in found.values()}
        role: Role = next((role for role in ("state", "index", "observation") if role in roles), "value")  # type: ignore[assignment]
        declaration = _declaration(names, reference, role, domains)
        if (
            role == "value"
            and name in columns
            and name not in (*spellings.NAMES, *(table.time.name for table in tables))
        ):
            target = declaration.split(" ", 1)[1].rpartition(" = ")[0]
            message = f"`{name}` is a column of the data, but the model does not declare it"
            hint = f"To use its values, declare it:\ncovariate {target}"
            names.problems.add("unknown-name", spans[0], message, hint, spans[1:6])
        elif advice := _advice(names, name, role, affordable):
            hint = f"{advice} If it is new, declare it:\n{declaration}"
            names.problems.add("unknown-name", spans[0], f"unknown name `{name}`", hint, spans[1:6])
        else:
            missing.append((reference, declaration))
    if missing:
        words = listing((reference.name for reference, _ in missing), most=30)
        many = len(missing) > 1
        lines = sorted(
            (line for _, line in missing[: limits.PROBLEMS]), key=lambda line: line.split()[0] != "index"
        )
        hint = "Every name is declared. Paste this in, and put in your own values:\n" + "\n".join(lines)
        message = f"{words} {'are' if many else 'is'} not declared"
        names.problems.add("undeclared-names", missing[0][0].span, message, hint)


def _advice(names: Names, name: str, role: Role, affordable: bool) -> str | None:
    if name == "total":
        return "If this is the keyword, put the whole flow after it, in brackets if it starts with a sign."
    if name == "none":
        return "`none` is only an end of an arrow; for no amount, write 0."
    if name in spellings.NAMES:
        return f"Did you mean `{spellings.NAMES[name]}`?"
    if (base := name.rstrip(_SUPERSCRIPTS)) != name and base:
        return f"Did you mean `{base}^{unicodedata.normalize('NFKC', name[len(base) :])}`?"
    if name in FUNCTIONS and role == "value":
        return f"The function `{name}` needs its arguments in round brackets."
    if role == "index":
        known = list(names.indexes)
    else:
        kinds = (
            {role}
            if role != "value"
            else {family.kind for family in names.families.values()} - {"observation"}
        )
        known = [other for other, family in names.families.items() if family.kind in kinds]
    if not affordable:
        return None
    plain = unicodedata.normalize("NFKC", name)
    meant = next((other for other in known if unicodedata.normalize("NFKC", other) == plain), None)
    meant = meant or closest(name, known)
    if meant:
        return f"Did you mean `{meant}`?"
    if name in names.labels and role == "value":
        return f"`{name}` is a label, which serves as a subscript or in a comparison like `a == {name}`."
    products = (
        f"{name[:cut]}*{name[cut:]}" for cut in range(1, len(name)) if {name[:cut], name[cut:]} <= set(known)
    )
    return next((f"Did you mean `{product}`?" for product in products if role == "value"), None)


def _declaration(names: Names, reference: s.Reference, role: Role, domains: dict[str, str]) -> str:
    """A guess from how the name is used and spelt."""
    name = reference.name
    target = f"`{name}`" if reference.quoted else name
    if role == "index":
        return f"index {target} = first, second"
    if reference.subscripts:
        target += f"[{', '.join(_axis(names, part, domains) for part in reference.subscripts)}]"
    if role == "observation":
        return f"{target} ~ Poisson(1)"
    if role == "state" or re.fullmatch(r"[A-JL-MO-Z][1-9]?", name):
        return f"state {target} = 0"
    if re.fullmatch(r"N|pop\w*", name):
        return f"const {target} = 1000"
    if re.fullmatch(r"(rho|ρ|p|prob|frac)(_\w+|[0-9]*)", name):
        return f"param {target} = 0.5 in (0, 1)"
    return f"param {target} = 1 positive"


def _axis(names: Names, subscript: s.Expression, domains: dict[str, str]) -> str:
    for node in s.walk(subscript):
        if isinstance(node, s.Reference):
            holders = (index for index, labels in names.indexes.items() if node.name in labels)
            return domains.get(node.name) or next(holders, node.name)
    return f"1 to {names.problems.source.quote(subscript.span)}"
