"""Seeded damage to a model: characters, tokens and lines dropped, swapped, repeated or replaced."""

import random
import re

from support import SERIES

_TOKEN = re.compile(r'\n|[^\S\n]+|"[^"\n]*"|->|[<>=!]=|[0-9.]+(?:e-?[0-9]+)?|\w+|.')
_CHARACTERS = list("()[]{},;:#\"'`~=<>+-*/%^@!&|.\\_ \t\n019etxS") + list("−→≤β²“\u00a0\u200b\u0301\x1b")
_TOKENS = re.split(
    r"\s+",
    """0 1 -1 0.5 1e308 1e999 9^9^9 inf pi t dt none total for in to if else and or not at over resets
    positive simplex search prior stages every from with probability where by since step euler discrete
    gillespie ode
    const param let state noise next d/dt count history index covariate data start process reject sum min lag
    previous log sqrt periodic_spline Normal Poisson GammaNoise NegBinomial
    -> ~ = == [1,2] [1] (0) "x" `a` age""",
)
_LINES = [
    "index age = child, adult",
    "process gillespie",
    "process ode",
    "process discrete",
    "start 1",
    "state X[1 to 3] = 1",
    "next I = lag(I, 2)",
    "history I = [1]",
    "S -> I at 1 in 3 stages",
    "at 3: S -> I with probability 0.5",
    "every 2: I = I + 1",
    "count K = S -> I over 1",
    "noise w ~ Normal(0, 1)",
    "reject if I < 0",
]


def shipped_texts():
    """The text of each shipped model of a single series, by name."""
    return {name: path.read_text(encoding="utf-8") for name, path in SERIES.items()}


def _edit(parts, spares, rng):
    """One change to a list of characters, tokens or lines. Blank parts are left alone."""
    places = [place for place, part in enumerate(parts) if part.strip(" ")]
    if not places:
        return parts
    here = rng.randrange(len(places))
    place, other = places[here], rng.choice(places)
    action = rng.choice(["drop", "repeat", "swap", "swap far", "copy", "replace", "insert"])
    if action == "drop":
        del parts[place]
    elif action == "repeat":
        parts.insert(place, parts[place])
    elif action.startswith("swap"):
        other = places[here - 1] if action == "swap" else other
        parts[place], parts[other] = parts[other], parts[place]
    elif action == "copy":
        parts[place] = parts[other]
    else:
        parts[place : place + (action == "replace")] = [rng.choice(spares)]
    return parts


def mutate(text, rng):
    """The text with one change."""
    level = rng.choices(["character", "token", "operand", "line"], weights=[3, 3, 3, 2])[0]
    if level == "character":
        return "".join(_edit(list(text), _CHARACTERS, rng))
    if level == "line":
        return "\n".join(_edit(text.split("\n"), _LINES, rng))
    tokens = _TOKEN.findall(text)
    if level == "token":
        return "".join(_edit(tokens, [f" {token} " for token in _TOKENS], rng))
    # One name or number for another mostly keeps the syntax, and so reaches the later passes.
    operands = [place for place, token in enumerate(tokens) if token[0].isalnum()]
    if operands:
        tokens[rng.choice(operands)] = rng.choice([tokens[rng.choice(operands)], rng.choice(_TOKENS[:12])])
    return "".join(tokens)


def mutants(text, count, seed):
    """`count` damaged copies, most with one change and some with up to three. Comments are removed first."""
    rng = random.Random(seed)
    bare = re.sub(r"#.*", "", text)
    for _ in range(count):
        mutant = bare
        for _ in range(rng.choice([1, 1, 1, 2, 3])):
            mutant = mutate(mutant, rng)
        yield mutant
