"""The resolved model: every name looked up, every stratum written out, every expression in sympy.

It is still in the modeller's terms: Erlang stages, `total` rates, lags and the means that stand in for noise
under `process ode` are left to whoever runs it. Each tuple is in an order that does not depend on the order
of the statements: by family name and then position, unless its field says otherwise.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Literal, TypeVar

import sympy

from pompdsl.language.columns import DerivedColumn
from pompdsl.language.delays import Delayed
from pompdsl.language.diagnostics import Diagnostic, Source, Span
from pompdsl.language.distributions import DISTRIBUTIONS, Distribution
from pompdsl.language.functions import CountLag, CovariateLag, Lag, Previous
from pompdsl.language.panels.units import Across, Units
from pompdsl.language.parsing.syntax import Statement
from pompdsl.language.probes import Probe
from pompdsl.language.scenarios import Scenarios
from pompdsl.language.sources import DataSource, TimeColumn

ProcessKind = Literal["euler", "discrete", "gillespie", "ode"]
Rule = Literal["arrows", "next", "derivative", "constant"]
Side = tuple[tuple[str, int], ...]  # the states at one end of a reaction, sorted, each with its number


@dataclass(frozen=True)
class Formula:
    """An expression and where it was written. A `let` stays a symbol in it."""

    expr: sympy.Expr
    span: Span


@dataclass(frozen=True)
class Draw:
    """A distribution with one of its forms filled in, in that form's order."""

    name: str
    arguments: dict[str, Formula]
    span: Span
    zero: Formula | None = None  # `ZeroInflated`: the probability of 0 in place of a draw

    @property
    def distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.name]

    @property
    def exprs(self) -> dict[str, sympy.Expr]:
        return {name: argument.expr for name, argument in self.arguments.items()}

    @property
    def mean(self) -> sympy.Expr:
        mean = self.distribution.mean(self.exprs)
        return (1 - self.zero.expr) * mean if self.zero else mean


@dataclass(frozen=True, kw_only=True)
class Variable:
    """One scalar. `C[child,adult]` has family `C`, labels (child, adult) and position (0, 1)."""

    family: str
    labels: tuple[str, ...] = ()
    position: tuple[int, ...] = ()
    span: Span  # the declaration

    @property
    def name(self) -> str:
        return f"{self.family}[{','.join(self.labels)}]" if self.labels else self.family

    @cached_property
    def symbol(self) -> sympy.Symbol:
        return sympy.Symbol(self.name)


@dataclass(frozen=True, kw_only=True)
class Constant(Variable):
    value: Formula  # of other constants
    hidden: bool = False  # made for a model with units, and not by its author


@dataclass(frozen=True, kw_only=True)
class Parameter(Variable):
    """The default, the domain's ends and the search box use constants alone. The prior may use parameters."""

    default: Formula
    low: sympy.Expr = -sympy.oo
    high: sympy.Expr = sympy.oo
    simplex: tuple[str, ...] = ()  # every member's name, sorted, when it is one of a simplex; then in (0, 1)
    search: tuple[Formula, Formula] | None = None
    prior: Draw | None = None


@dataclass(frozen=True, kw_only=True)
class Covariate(Variable):
    stepwise: bool = False
    extend: bool = False
    source: DataSource | None = None  # how its file is read; None for a column of the data
    interpolated: bool = False  # even as a column of the data that only observations use
    gaps_missing: bool = False

    @property
    def file(self) -> str | None:
        return self.source.file if self.source else None

    @property
    def time(self) -> TimeColumn | None:
        return self.source.time if self.source else None


@dataclass(frozen=True, kw_only=True)
class Let(Variable):
    value: Formula


@dataclass(frozen=True, kw_only=True)
class Noise(Variable):
    draw: Draw


@dataclass(frozen=True, kw_only=True)
class State(Variable):
    """`rule` says what moves it between events. "arrows" includes the ends of an event's move."""

    initial: Formula | Draw
    rule: Rule = "constant"
    update: Formula | Draw | None = None  # the right-hand side of `next` or `d/dt`
    update_span: Span | None = None  # that whole statement
    resets: bool = False
    stages: int = 1
    history: tuple[Formula, ...] = ()  # of constants and parameters; 1, 2, ... steps before the start


@dataclass(frozen=True, kw_only=True)
class Count(Variable):
    moves: tuple[tuple[str | None, str | None], ...]  # (source, target), by arrows and by events alike
    window: Formula | None = None  # of constants and parameters
    since_last: str | None = None  # it restarts only when the observation of this name is not missing
    reactions: tuple[tuple[Side, Side], ...] = ()  # the `ends` of those whose firings it counts


@dataclass(frozen=True, kw_only=True)
class Observation(Variable):
    """Its symbol occurs only as the first argument of `Previous`. It may share its name with nothing else."""

    draw: Draw
    tolerance: Formula | None = None  # of constants


@dataclass(frozen=True)
class Joint:
    """Observations that share out `n`. Each one's own `draw` is only its marginal distribution.

    The `shares` add up to 1. With a `size` they are drawn from a Dirichlet distribution with that total.
    """

    members: tuple[str, ...]
    n: Formula
    shares: tuple[Formula, ...]
    size: Formula | None
    tolerance: Formula | None
    span: Span


@dataclass(frozen=True)
class Reaction:
    """`prey + fox -> 2 fox`, at a total rate. No state that it takes from has stages."""

    takes: Side
    gives: Side
    rate: Formula
    span: Span

    @property
    def ends(self) -> tuple[Side, Side]:
        return self.takes, self.gives

    @property
    def changes(self) -> dict[str, int]:
        """What one firing adds to each state that it changes."""
        takes, gives = dict(self.takes), dict(self.gives)
        net = {name: gives.get(name, 0) - takes.get(name, 0) for name in sorted(takes | gives)}
        return {name: change for name, change in net.items() if change}

    @property
    def label(self) -> str:
        return reaction_label(self.ends)


def reaction_label(ends: tuple[Side, Side]) -> str:
    sides = ([name if number == 1 else f"{number} {name}" for name, number in side] for side in ends)
    return " -> ".join(" + ".join(side) or "none" for side in sides)


@dataclass(frozen=True)
class Arrow:
    """`source` and `target` name states; None is `none`. An inflow is always `total`.

    A `staged` arrow leaves from the last of its source's stages; several such arrows share the stages.
    """

    source: str | None
    target: str | None
    rate: Formula
    span: Span
    total: bool = False
    staged: bool = False


@dataclass(frozen=True)
class Timing:
    """`at first`, or `every period from first`, in constants and parameters.

    `every period` alone has no `first`: it begins one period after the start.
    """

    first: Formula | None
    period: Formula | None = None


@dataclass(frozen=True)
class Move:
    """An event that moves each individual with a probability."""

    timing: Timing
    source: str
    target: str | None
    probability: Formula
    span: Span


@dataclass(frozen=True)
class Assignment:
    """An event that sets a state, which has no stages."""

    timing: Timing
    state: str
    value: Formula
    span: Span


@dataclass(frozen=True)
class Process:
    """`kind` and `step` are those in force, after any override; `declared` is the file's own kind."""

    kind: ProcessKind
    declared: ProcessKind
    step: Formula | None  # of constants; None: the default
    span: Span


Named = TypeVar("Named", bound=Variable)
Part = TypeVar("Part")


def as_declared(variables: Iterable[Named]) -> list[Named]:
    """In the order of the file, which is the order to show them in."""
    return sorted(variables, key=lambda variable: (variable.span, variable.position))


def formulas_in(value: Formula | Draw | None) -> list[Formula]:
    if isinstance(value, Draw):
        return [*value.arguments.values(), *formulas_in(value.zero)]
    return [value] if value else []


@dataclass(frozen=True, kw_only=True, eq=False)
class ResolvedModel:
    source: Source
    statements: tuple[Statement, ...] = ()  # the syntax tree, for showing strata as they were written
    warnings: tuple[Diagnostic, ...] = ()
    tables: tuple[DataSource, ...] = ()  # the `data` statements, as in the file
    columns: tuple[DerivedColumn, ...] = ()  # each after those that it reads
    probes: tuple[Probe, ...] = ()  # as in the file
    process: Process
    start: Formula | None = None  # of constants and parameters
    indexes: dict[str, tuple[str, ...]] = field(default_factory=dict)
    constants: tuple[Constant, ...] = ()
    parameters: tuple[Parameter, ...] = ()
    covariates: tuple[Covariate, ...] = ()
    lets: tuple[Let, ...] = ()
    noises: tuple[Noise, ...] = ()
    states: tuple[State, ...] = ()
    counts: tuple[Count, ...] = ()
    observations: tuple[Observation, ...] = ()
    arrows: tuple[Arrow, ...] = ()  # by source, target, then rate; `none` first
    moves: tuple[Move, ...] = ()  # by source, target, timing, then probability
    assignments: tuple[Assignment, ...] = ()  # by state, timing, then value
    rejections: tuple[Formula, ...] = ()  # by expression
    reactions: tuple[Reaction, ...] = ()  # by ends, then rate
    joints: tuple[Joint, ...] = ()  # by members
    splits: tuple[Joint, ...] = ()  # states and noises drawn together, as written; their own draws say it all
    answers: Mapping[Hashable, object] = field(default_factory=dict)  # the `Facts` that it was resolved with
    breaks: tuple[
        tuple[Formula, ...], ...
    ] = ()  # the times of each `piecewise` and `spline`, which should rise
    scenarios: Scenarios | None = None  # all the rest is the model without them
    units: Units | None = None  # with them, all the rest describes one unit, and has the first one's numbers

    @property
    def data(self) -> DataSource | None:
        return self.tables[0] if self.tables else None

    def joint_of(self, observation: str) -> Joint | None:
        return next((joint for joint in self.joints if observation in joint.members), None)

    @cached_property
    def variables(self) -> dict[sympy.Symbol, Variable]:
        groups: tuple[Iterable[Variable], ...] = (
            self.constants,
            self.parameters,
            self.covariates,
            self.lets,
            self.noises,
            self.states,
            self.counts,
            self.observations,
        )
        return {variable.symbol: variable for group in groups for variable in group}

    @cached_property
    def _let_inputs(self) -> dict[sympy.Symbol, frozenset[sympy.Symbol]]:
        return {}

    def inputs(self, expression: sympy.Expr) -> frozenset[sympy.Symbol]:
        """Every symbol that the expression uses, directly or through `let`s, those included."""
        found = set(expression.free_symbols)
        for symbol in expression.free_symbols:
            variable = self.variables.get(symbol)
            if isinstance(variable, Let):
                if symbol not in self._let_inputs:
                    self._let_inputs[symbol] = self.inputs(variable.value.expr)
                found |= self._let_inputs[symbol]
        return frozenset(found)

    def process_formulas(self) -> Iterator[Formula]:
        """Those that move the state after the start, `let`s aside."""
        for arrow in self.arrows:
            yield arrow.rate
        yield from (reaction.rate for reaction in self.reactions)
        for noise in self.noises:
            yield from formulas_in(noise.draw)
        for state in self.states:
            yield from formulas_in(state.update)
        yield from (move.probability for move in self.moves)
        yield from (assignment.value for assignment in self.assignments)
        yield from self.rejections

    def initial_formulas(self) -> Iterator[Formula]:
        for state in self.states:
            yield from formulas_in(state.initial)
            yield from state.history

    def observation_formulas(self) -> Iterator[Formula]:
        for observation in self.observations:
            yield from formulas_in(observation.draw)

    def timing_formulas(self) -> Iterator[Formula]:
        """Those that say when events happen and how long counts run."""
        events: tuple[Move | Assignment, ...] = (*self.moves, *self.assignments)
        for event in events:
            yield from formulas_in(event.timing.first) + formulas_in(event.timing.period)
        for count in self.counts:
            yield from formulas_in(count.window)

    def inputs_of(self, formulas: Iterable[Formula]) -> frozenset[sympy.Symbol]:
        return frozenset().union(*(self.inputs(formula.expr) for formula in formulas))

    @cached_property
    def run_inputs(self) -> frozenset[sympy.Symbol]:
        """What a run of the model reads. Priors, and `let`s that are only reported, are no part of it."""
        shaping = [*self.process_formulas(), *self.observation_formulas(), *self.initial_formulas()]
        return self.inputs_of([*shaping, *self.timing_formulas(), *formulas_in(self.start)])

    @cached_property
    def prior_inputs(self) -> frozenset[sympy.Symbol]:
        return self.inputs_of(formula for each in self.parameters for formula in formulas_in(each.prior))

    @cached_property
    def scenario_parameters(self) -> tuple[Parameter, ...]:
        """Those that only scenarios use, so that the data say nothing of them."""
        if not self.scenarios:
            return ()
        whole, scenarios = self.scenarios.model, self.scenarios.by_name.values()
        used = whole.run_inputs.union(*(whole.inputs(phase.time) for s in scenarios for phase in s.phases))
        felt = {symbol.name for symbol in self.run_inputs | self.prior_inputs}
        return tuple(
            each
            for each in self.parameters
            if felt.isdisjoint(group := each.simplex or [each.name])
            and not used.isdisjoint(map(sympy.Symbol, group))
        )

    def formulas(self) -> Iterator[Formula]:
        """Those of the process, its start, the observations and the `let`s."""
        yield from (*self.process_formulas(), *self.observation_formulas(), *self.initial_formulas())
        yield from (let.value for let in self.lets)

    def terms(self, *kinds: type[sympy.Expr]) -> frozenset[sympy.Expr]:
        """Every term of these kinds in the `formulas`."""
        return frozenset().union(*(formula.expr.atoms(*kinds) for formula in self.formulas()))

    def terms_reaching(self, formulas: Iterable[Formula], *kinds: type[sympy.Expr]) -> frozenset[sympy.Expr]:
        """Every term of these kinds in these formulas, or in the `let`s that they use."""
        own = list(formulas)
        used = self.inputs_of(own)
        own += [let.value for let in self.lets if let.symbol in used]
        return frozenset().union(*(formula.expr.atoms(*kinds) for formula in own))

    @cached_property
    def memory_terms(self) -> frozenset[sympy.Expr]:
        """Every term that needs the past of a state, a count or an observation."""
        return self.terms(Lag, Previous, CountLag, Delayed)

    @cached_property
    def couplings(self) -> tuple[Across, ...]:
        """Every sum through which a unit reads the others."""
        return tuple(sorted(self.terms(Across), key=str))

    @property
    def is_coupled(self) -> bool:
        return bool(self.couplings)

    @cached_property
    def delays(self) -> tuple[Delayed, ...]:
        return tuple(sorted((term for term in self.memory_terms if isinstance(term, Delayed)), key=str))

    @cached_property
    def count_lags(self) -> dict[sympy.Symbol, int]:
        """How many past values each count must keep."""
        terms = (term.args[:2] for term in self.memory_terms if isinstance(term, CountLag | Delayed))
        return {count: int(k) for count, k in sorted(terms, key=lambda term: (term[0].name, term[1]))}

    @cached_property
    def covariate_lags(self) -> tuple[CovariateLag, ...]:
        return tuple(sorted(self.terms(CovariateLag), key=str)) if self.covariates else ()

    @cached_property
    def initial_value_parameters(self) -> tuple[str, ...]:
        """Those that reach the initial states and nothing else."""
        later = [*self.process_formulas(), *self.observation_formulas(), *self.timing_formulas()]
        reach_later = {symbol.name for symbol in self.inputs_of(later + formulas_in(self.start))}
        reach_start = {symbol.name for symbol in self.inputs_of(self.initial_formulas())}
        return tuple(
            parameter.name
            for parameter in self.parameters
            if reach_start.intersection(parameter.simplex or [parameter.name])
            and not reach_later.intersection(parameter.simplex or [parameter.name])
        )

    @cached_property
    def derived(self) -> tuple[Let, ...]:
        """The `let`s of parameters and constants alone, which are reported with every estimate."""
        return tuple(
            let
            for let in self.lets
            if all(
                isinstance(self.variables.get(symbol), Constant | Parameter | Let)
                for symbol in self.inputs(let.symbol)
            )
            and not (self.is_coupled and self.terms_reaching([let.value], Across))
        )

    @cached_property
    def is_deterministic(self) -> bool:
        """True when nothing in the process is random, so that the likelihood is exact."""
        if any(isinstance(state.initial, Draw) for state in self.states):
            return False
        drawn = any(isinstance(state.update, Draw) for state in self.states)
        return self.process.kind == "ode" or not (
            self.arrows or self.reactions or self.moves or self.noises or drawn
        )


def with_expressions(model: ResolvedModel, change: Callable[[Formula], Formula]) -> ResolvedModel:
    """With `change` applied to every formula, and to the ends of each domain."""

    def changed(part: Part) -> Part:
        new: object = part
        if isinstance(part, Formula):
            new = change(part)
        elif isinstance(part, tuple):
            new = tuple(map(changed, part))
        elif isinstance(part, dict):
            new = {key: changed(value) for key, value in part.items()}
        elif is_dataclass(part) and type(part).__module__ == __name__:
            parts = {
                each.name: changed(getattr(part, each.name))
                for each in fields(part)
                if each.name != "answers"
            }
            if isinstance(part, Parameter):
                parts |= {end: change(Formula(parts[end], part.span)).expr for end in ("low", "high")}
            new = replace(part, **parts)  # type: ignore[type-var]
        return new  # type: ignore[return-value]

    return changed(model)
