"""What the less familiar functions and distributions of a model mean, for a reader of its equations."""

from __future__ import annotations

from collections.abc import Iterator

from pompdsl.explain import typeset as ts
from pompdsl.explain.notation import TIME, at_observation
from pompdsl.explain.skeleton_equations import Equation
from pompdsl.explain.typeset import Math
from pompdsl.language.model import ResolvedModel
from pompdsl.language.parsing import syntax as s

Prose = list[str | Math]
_C, _D, _K, _N, _U, _W = (ts.word(letter) for letter in "CDknuw")
_DELTA = ts.word("Δ")
_MEANINGS: dict[str, Prose] = {
    "date": ["A date in angle brackets is its time on the data's axis."],
    "weekday": ["weekday is 1 on a Monday and 7 on a Sunday."],
    "spline": [
        "spline(x, c, a, b) is a cubic B-spline with coefficients c and even knots on a to b, constant outside."
    ],
    "periodic_spline": [
        "The periodic spline is cubic. Its arguments are the time, the coefficients and the period."
    ],
    "previous": ["previous(y, d) is the latest observed y, or d if there is none yet."],
    "change": ["change is the rise since the previous row of the data."],
    "ZeroInflated": ["ZeroInflated is 0 with probability p, and otherwise has the distribution inside it."],
    "Multinomial": ["The shares p of a Multinomial are scaled to add up to 1."],
    "DirichletMultinomial": [
        "In a DirichletMultinomial the shares p are scaled to add up to 1, and are the mean of a Dirichlet "
        "distribution whose parameters add up to size."
    ],
}


def glossary(model: ResolvedModel) -> Iterator[tuple[Prose, list[Equation]]]:
    nodes = [node for statement in model.statements for node in s.walk(statement)]
    own = {node.name.value for node in nodes if isinstance(node, s.Function)}
    calls = [node for node in nodes if isinstance(node, s.Call) and node.name.value not in own]
    called = {call.name.value for call in calls}
    yield from ((prose, []) for name, prose in _MEANINGS.items() if name in called)
    pieces = [call.arguments[1:] for call in calls if call.name.value == "piecewise"]
    if not all(isinstance(argument.value, s.List) for arguments in pieces for argument in arguments):
        yield (
            [
                "piecewise(t, times, values) is the first value until the first time, and the next from then on."
            ],
            [],
        )
    if model.count_lags or "delayed" in called:
        now = ts.subscript(TIME, _N)
        yield (
            [
                at_observation(_C, _K),
                " is a count ",
                _K,
                " of its intervals before the observation at ",
                now,
                ".",
            ],
            [],
        )
    if "delayed" in called:
        yield _delayed(with_law=bool(model.delays))


def _delayed(*, with_law: bool) -> tuple[Prose, list[Equation]]:
    weight, last = ts.subscript(_W, _K), ts.word("K")
    total = ts.under(ts.SUM, ts.row(_K, ts.prefix("="), ts.word("0")), last)
    call = ts.row(
        ts.word("delayed"), ts.fenced(ts.joined(ts.COMMA, [_C, _D, last] if with_law else [_C, _W]))
    )
    equations = [Equation(call, [ts.row(ts.sign("="), total, weight, ts.THIN, at_observation(_C, _K))])]
    if not with_law:
        return ["Reports are spread over the following intervals by the weights given:"], equations
    later = ts.row(ts.fenced(ts.row(_K, ts.sign("+"), ts.word("1"))), _DELTA)
    event = ts.row(_K, _DELTA, ts.sign("<="), _U, ts.sign("+"), _D, ts.sign("<"), later)
    integral = ts.power(ts.subscript(ts.INTEGRAL, ts.word("0")), _DELTA)
    chance = ts.row(integral, ts.word("Pr"), ts.fenced(event), ts.THIN, ts.DIFFERENTIAL, _U)
    prose: Prose = [
        "Each event is uniform within its interval, of length ",
        _DELTA,
        ", and is reported after a delay ",
    ]
    return [*prose, _D, ". The weights add up to 1."], [
        *equations,
        Equation(weight, [ts.row(ts.sign("∝"), chance)]),
    ]
