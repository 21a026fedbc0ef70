"""R0 as a formula, for models small enough that one can be found quickly and is worth reading."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import sympy
from sympy.solvers.solveset import NonlinearError

from pompdsl.explain.disease_free import System, initial_value
from pompdsl.explain.network import Transfer, mean_of
from pompdsl.language import functions as f
from pompdsl.language.model import Count, Let, Noise, State

_MOST_INFECTED, _MOST_UNINFECTED, _MOST_TRANSFERS = 12, 4, 60
_MOST_NODES, _MOST_TO_FACTOR, _MOST_SYMBOLS, _MOST_CHARACTERS = 600, 260, 14, 240
_SMOOTH = {f.Exp: sympy.exp, f.Log: sympy.log, f.Sqrt: sympy.sqrt, f.Expm1: lambda x: sympy.exp(x) - 1}


class _TooHard(Exception):
    pass


def _small(expression: sympy.Expr, most: int = _MOST_NODES) -> sympy.Expr:
    for size, node in enumerate(sympy.preorder_traversal(expression)):
        if size > most or (node.is_Pow and node.exp.is_Number and abs(node.exp) > _MOST_INFECTED):
            raise _TooHard
    return expression


def _expanded_terms(expression: sympy.Expr) -> tuple[float, float]:
    """Bounds on the terms above and below the bar, were it one fraction multiplied out."""
    above, below = (0.0 if expression.is_Add else 1.0), 1.0
    if expression.is_Pow and expression.exp.is_Integer:
        top, bottom = (min(n, 1e9) ** abs(int(expression.exp)) for n in _expanded_terms(expression.base))
        return (top, bottom) if expression.exp > 0 else (bottom, top)
    for top, bottom in map(
        _expanded_terms, expression.args if expression.is_Add or expression.is_Mul else ()
    ):
        above, below = (above * bottom + top * below if expression.is_Add else above * top), below * bottom
    return above, below


def _tidy(expression: sympy.Expr) -> sympy.Expr:
    """Factoring can take very long, so only a small factor is factored."""
    parts = []
    for part in sympy.Mul.make_args(_small(expression)):
        base, power = part.as_base_exp()
        if max(_expanded_terms(base)) <= _MOST_TO_FACTOR and len(base.free_symbols) <= _MOST_SYMBOLS:
            base = min(sympy.factor(base), sympy.factor_terms(base), key=sympy.count_ops)
        parts.append(base**power)
    return sympy.Mul(*parts)


class _Writer:
    """Writes expressions in compartments and parameters. A `let` that varies in time keeps its name."""

    def __init__(self, system: System, zeroed: Sequence[sympy.Symbol]) -> None:
        self.system, self.zeroed = system, zeroed
        self.write = functools.cache(self._write)

    def _write(self, node: sympy.Expr) -> sympy.Expr:
        model, variable = self.system.model, self.system.model.variables.get(node)
        if node in self.zeroed or isinstance(variable, Count):
            return sympy.S.Zero
        if node in self.system.network.sums:
            return self.system.network.sums[node]
        if isinstance(variable, Noise):
            return self.write(mean_of(variable.draw))
        if isinstance(variable, Let):
            used = model.inputs(node)
            moves = any(isinstance(model.variables.get(each), State | Noise) for each in used)
            plain = not used & {f.TIME, f.STEP} and not variable.value.expr.has(f.Operation)
            return self.write(variable.value.expr) if moves or plain or used & set(self.zeroed) else node
        if node.is_Float and float(node) == float(short := f"{float(node):.6g}") and 1e-9 < abs(node) < 1e9:
            return sympy.Rational(short)
        if node.is_Pow and not node.exp.is_Number and self.system.point().of(node.exp) == 1:
            return self.write(node.base)
        if not node.args:
            return node
        return _small(_SMOOTH.get(node.func, node.func)(*map(self.write, node.args)))


def _equilibrium(
    slopes: Mapping[sympy.Symbol, sympy.Expr], start: Mapping[sympy.Symbol, sympy.Expr]
) -> dict[sympy.Symbol, sympy.Expr]:
    """Of a linear system, with the totals that it conserves taken from the start."""
    if max((max(_expanded_terms(slope)) for slope in slopes.values()), default=0) > 40:
        raise _TooHard
    if all(sympy.expand(slope.xreplace(start)) == 0 for slope in slopes.values()):
        return {}
    if len(slopes) > _MOST_UNINFECTED or len(sympy.Tuple(*slopes.values()).free_symbols) > _MOST_SYMBOLS:
        raise _TooHard
    rows, equations = list(slopes), [sympy.expand(slope) for slope in slopes.values()]
    matrix, _ = sympy.linear_eq_to_matrix(equations, rows)
    equations += [law.dot([row - start[row] for row in rows]) for law in matrix.T.nullspace()]
    for solution in sympy.linsolve(equations, rows):
        return dict(zip(rows, map(_tidy, solution), strict=True))
    raise _TooHard


def _largest_eigenvalue(matrix: sympy.Matrix) -> sympy.Expr:
    matrix = matrix.applyfunc(_tidy)
    if matrix.rows == 1:
        return matrix[0]
    a, b, c, d = matrix
    if b == 0 or c == 0:
        return a if a == d else sympy.Function("max")(a, d)
    if a * d == b * c:
        return _tidy(a + d)
    return sympy.sqrt(b * c) if a == d == 0 else (a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2


def formula(
    system: System,
    infected: Sequence[sympy.Symbol],
    infections: Sequence[Transfer],
    start: Mapping[sympy.Symbol, sympy.Expr],
    moving: Sequence[sympy.Symbol],
    zeroed: Sequence[sympy.Symbol],
) -> tuple[str, float] | None:
    """The formula as model text, and its value. Those in `moving` go from `start` to equilibrium."""
    entrances = [k for k, row in enumerate(infected) if any(each.target == row for each in infections)]
    if len(infected) > _MOST_INFECTED or len(entrances) > 2 or len(system.transfers) > _MOST_TRANSFERS:
        return None
    write, owner = _Writer(system, zeroed).write, system.network.owner
    try:
        flows = [write(transfer.flow) for transfer in system.transfers]
        net = {
            row: sympy.Add(*(int(n) * flow for n, flow in zip(changes, flows, strict=True)))
            for row, changes in zip(system.rows, system.changes, strict=True)
        }
        initial = {row: write(initial_value(state)) / state.stages for row, state in owner.items()}
        state = {row: write(size) for row, size in start.items()}
        for _ in range(4):  # initial values may use each other
            state = {row: _small(size.xreplace(initial)) for row, size in state.items()}
        held = {row: size for row, size in state.items() if row not in moving}
        state |= _equilibrium({row: _small(net[row].xreplace(held)) for row in moving}, state)
        state = {row: _tidy(size) for row, size in state.items()}
        new = sympy.Matrix([sum(write(i.flow) for i in infections if i.target == row) for row in infected])
        onward = new - sympy.Matrix([net[row] for row in infected])
        arising, leaving = (
            part.jacobian(list(infected)).applyfunc(lambda entry: _tidy(entry.xreplace(state)))
            for part in (new, onward)
        )
        if arising.has(sympy.Derivative, sympy.Subs, sympy.nan) or leaving.has(sympy.Derivative, sympy.Subs):
            return None
        stays = _time_spent(leaving, entrances)
        result = _small(_largest_eigenvalue(arising.extract(entrances, list(range(len(infected)))) * stays))
        for simplex in {each.simplex for each in system.model.parameters if each.simplex}:
            result = result.xreplace({sympy.Add(*map(sympy.Symbol, simplex)): sympy.S.One})
        point = system.point()
        numbers = {symbol: sympy.Float(float(point[symbol])) for symbol in result.free_symbols}
        value = float(result.xreplace(numbers).replace(sympy.Function("max"), sympy.Max))
    except (_TooHard, NonlinearError, KeyError, TypeError, ValueError, OverflowError):
        return None
    text = str(result).replace("**", "^")
    return (text, value) if len(text) <= _MOST_CHARACTERS and not result.has(f.Operation) else None


def _time_spent(leaving: sympy.Matrix, entrances: Sequence[int]) -> sympy.Matrix:
    """The columns of the inverse for those who enter at `entrances`, by elimination with a check on size."""
    size = leaving.rows
    table = leaving.row_join(sympy.eye(size).extract(list(range(size)), list(entrances))).as_mutable()
    for pivot in range(size):
        table[pivot, :] = table[pivot, :] / table[pivot, pivot]
        for other in range(size):
            if other != pivot and table[other, pivot] != 0:
                table[other, :] = (table[other, :] - table[other, pivot] * table[pivot, :]).applyfunc(_small)
    return table[:, size:]
