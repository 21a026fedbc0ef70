"""Rewrites of a whole model's text. Those of one feature stand beside it, in features.py."""

import re

from .plans import finish

_DECLARED = re.compile(r"(?:const|param|let|state|noise|count|covariate) (\w+)|(\w+)(?:\[\w+\])? ~")
# Keywords, functions, and names that Python or the generated code might want for itself.
_AWKWARD = (
    *(
        "block",
        "i",
        "np",
        "lanes",
        "class",
        "def",
        "None",
        "_",
        "rng",
        "math",
        "range",
        "len",
        "require",
        "self",
    ),
    *(
        "step",
        "count",
        "start",
        "rate",
        "gamma",
        "exp",
        "Poisson",
        "lag",
        "column",
        "weekday",
        "spline",
        "last",
    ),
    *("S_to_E", "rate_S_to_E", "rprocess", "states", "été", "Ω", "`two words`", "`a-b`", "`a.b`", "`1st`"),
)


def _substitute(m, pattern, replacement):
    """In the statements, but not inside quotes, and in the tables' headers."""

    def changed(text):
        pieces = re.split(r'("[^"]*")', text)
        return "".join(
            piece if n % 2 else re.sub(pattern, replacement, piece) for n, piece in enumerate(pieces)
        )

    m.statements = [changed(statement) for statement in m.statements]
    for table in m.tables:
        table.opening, table.across = changed(table.opening), changed(table.across).replace("`", "")
        table.clauses = [changed(clause) for clause in table.clauses]
        table.frame = table.frame.rename(columns=lambda name: changed(str(name)).replace("`", ""))


@finish
def lets_inlined(m):
    plain = [found for line in m.statements if (found := re.fullmatch(r"let (f|rest|curve) = (.*)", line))]
    for name in [found[1] for found in plain] if plain and m.rewriting("lets inlined") else ():
        line = next(line for line in m.statements if line.startswith(f"let {name} = "))
        value = f"({line.partition(' = ')[2]})"
        m.statements = [
            other if other.startswith("let hill") else re.sub(rf"\b{name}\b", value, other)
            for other in m.statements
            if other != line
        ]


@finish
def constants_as_parameters(m):
    if m.rewriting("constants as parameters"):
        _substitute(m, r"^const ", "param ")


@finish
def parameters_as_constants(m):
    if m.rewriting("parameters as constants"):
        _substitute(m, r"^param (β|lambda|t0|turn|late_by|wait) = (\S+).*", r"const \1 = \2")


@finish
def strata_written_out(m):
    """`Draft.each` has repeated the statements, and here their subscripts become parts of names."""
    if m.written_out:
        family = r"\b(?!b\[|effect\[|heights\[)(\w+)\[(\d)(?:, (\d))?\]"
        _substitute(m, family, lambda found: "_of_".join(filter(None, found.groups())))
        m.renamings.append(lambda name: re.sub(r"_of_(\d)$", r"[\1]", name))


@finish
def names_changed(m):
    if not m.rewriting("names changed", same_draws=False):
        return
    names = sorted({found[1] or found[2] for line in m.statements if (found := _DECLARED.match(line))})
    m.rng.shuffle(names)
    new = dict(zip(names, m.rng.sample(_AWKWARD, len(_AWKWARD)), strict=False))
    _substitute(m, r"\w+", lambda found: new.get(found[0], found[0]))
    old = {renamed.strip("`"): name for name, renamed in new.items()}
    m.renamings.append(lambda name: re.sub(r"^[^[]+", lambda found: old.get(found[0], found[0]), name))


@finish
def statements_reordered(m):
    if m.rewriting("statements reordered"):
        m.rng.shuffle(m.statements)
