"""Parameters that act only through one combination of them, such as a product.

Then the derivatives of every formula with respect to them are in the same proportion, whatever the states.
The derivatives are taken at two random points in arithmetic modulo a large prime, which is exact: there is
no tolerance to choose and nothing overflows. Functions with no rule here count as arbitrary functions.
"""

from __future__ import annotations

import hashlib
import math
from collections import defaultdict
from collections.abc import Collection, Iterator

import sympy

from pompdsl.checks.analysis.influence import influence_on_observations
from pompdsl.checks.analysis.subject import Subject
from pompdsl.language import functions as f
from pompdsl.language.diagnostics import Diagnostic, warning
from pompdsl.language.model import Constant, Let, Parameter, as_declared
from pompdsl.language.problems import listing

_PRIME = 2**61 - 1
Dual = tuple[int, dict[str, int]]  # a value, and its derivative by each parameter


def check_confounded(subject: Subject, own: Collection[str] = ()) -> Iterator[Diagnostic]:
    """`own` names what differs between units. That may tell shared parameters apart, as a covariate would."""
    # A simplex ties its members together, which can tell them from whatever they multiply.
    free = as_declared(parameter for parameter in subject.model.parameters if not parameter.simplex)
    if len(free) < 2 or not subject.model.observations:
        return
    groups = _groups(subject, free, ())
    if own and groups:
        # A unit's own parameter can make up for any shared one.
        mixed = [
            [(p, slope) for p, slope in group if p.name in own]
            + [x for x in group if x[0].name not in own][:1]
            for group in groups
        ]
        shared = _groups(subject, [each for each in free if each.name not in own], own)
        groups = [group for group in mixed if len(group) > 1] + shared
    for group in groups:
        first, *others = (parameter for parameter, _ in group)
        names = listing([parameter.name for parameter, _ in group], 6)
        message = f"{names} occur only {_combination(group)}, so they cannot be estimated separately"
        hint = "Estimate the combination as one parameter, or make all but one of them a `const`."
        related = dict.fromkeys(other.span for other in others[:6] if other.span != first.span)
        yield warning("confounded-parameters", first.span, message, hint, related)


def _groups(
    subject: Subject, free: list[Parameter], varying: Collection[str]
) -> list[list[tuple[Parameter, int]]]:
    quantities = influence_on_observations(subject).quantities
    columns: dict[str, dict[tuple[int, int], int]] = defaultdict(lambda: defaultdict(int))
    for point in range(2):
        differentiator = _Differentiator(subject, point, varying)
        for row, terms in enumerate(quantities):
            for term in terms:
                for name, slope in differentiator.visit(term)[1].items():
                    columns[name][point, row] += slope
    alike: dict[tuple[object, ...], list[tuple[Parameter, int]]] = defaultdict(list)
    for parameter in free:
        if column := {place: slope for place, slope in columns[parameter.name].items() if slope % _PRIME}:
            scale = next(iter(column.values())) % _PRIME
            inverse = _inverse(scale)
            direction = tuple((place, slope * inverse % _PRIME) for place, slope in column.items())
            alike[direction].append((parameter, scale))
    return [group for group in alike.values() if len(group) > 1]


def _combination(group: list[tuple[Parameter, int]]) -> str:
    slopes = [slope for _, slope in group]
    elasticities = [slope * _arbitrary(parameter.name) % _PRIME for parameter, slope in group]
    for values, same, opposite in ((elasticities, "product", "ratio"), (slopes, "sum", "difference")):
        if set(values) <= {values[0], _PRIME - values[0]}:
            return f"as a {same if len(set(values)) == 1 else opposite}"
    return "in one combination"


def _arbitrary(*key: object) -> int:
    return int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=8).digest()) % _PRIME


def _inverse(value: int) -> int:
    return pow(value, -1, _PRIME) if value % _PRIME else 0


class _Differentiator:
    """Constants and parameters are the same at every point; states, noises and time are not."""

    def __init__(self, subject: Subject, point: int, varying: Collection[str]) -> None:
        self._subject, self._point, self._varying = subject, point, varying
        self._known: dict[sympy.Expr, Dual] = {}

    def visit(self, node: sympy.Expr) -> Dual:
        self._subject.budget.spend()
        if node in self._known:
            return self._known[node]
        variable = self._subject.model.variables.get(node)
        if isinstance(variable, Let):
            found = self.visit(variable.value.expr)
        elif isinstance(variable, Constant | Parameter) and variable.name not in self._varying:
            found = _arbitrary(variable.name), {variable.name: 1} if isinstance(variable, Parameter) else {}
        elif node.is_Symbol:
            found = _arbitrary(node.name, self._point), {}
        elif node.is_Number:
            found = _residue(node), {}
        else:
            arguments = list(map(self.visit, node.args))
            value, partials = _apply(node, [argument[0] for argument in arguments])
            slopes: dict[str, int] = {}
            for partial, (_, inner) in zip(partials, arguments, strict=True):
                self._subject.budget.spend(len(inner) // 4)
                for name, slope in inner.items():
                    slopes[name] = (slopes.get(name, 0) + partial * slope) % _PRIME
            found = value % _PRIME, slopes
        self._known[node] = found
        return found


def _residue(number: sympy.Expr) -> int:
    if not number.is_Rational and not math.isfinite(number):
        return _arbitrary(float(number))
    above, below = (number.p, number.q) if number.is_Rational else float(number).as_integer_ratio()
    return above * _inverse(below) % _PRIME


def _apply(node: sympy.Expr, values: list[int]) -> tuple[int, list[int]]:
    """The operation's value, and its derivative by each argument."""
    if node.is_Add:
        return sum(values), [1] * len(values)
    if node.is_Mul:
        product, partials = 1, []
        for value in values:
            partials.append(product)
            product = product * value % _PRIME
        later = 1
        for place in reversed(range(len(values))):
            partials[place] *= later
            later = later * values[place] % _PRIME
        return product, partials
    first = values[0]
    if node.is_Pow and node.exp.is_Integer:
        power = int(node.exp)
        lower = pow(first, power - 1, _PRIME) if first else 0
        return lower * first, [power * lower, 0]
    value = _arbitrary(type(node).__name__, *values)
    if node.is_Pow:
        return value, [value * values[1] * _inverse(first), value * _arbitrary("Log", first)]
    if isinstance(node, f.Exp):
        return value, [value]
    if isinstance(node, f.Log):
        return value, [_inverse(first)]
    if isinstance(node, f.Sqrt):
        return value, [value * _inverse(2 * first)]
    return value, [_arbitrary(value, place) for place in range(len(values))]
