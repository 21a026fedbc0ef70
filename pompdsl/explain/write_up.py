"""A model as sections of prose and equations, in no particular format."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from pompdsl.explain import typeset as ts
from pompdsl.explain.glossary import glossary
from pompdsl.explain.notation import STEP, TIME, Bound, Notation, mean_of, ungrouped
from pompdsl.explain.skeleton_equations import Equation, arrow_equations, derivative
from pompdsl.explain.typeset import Math
from pompdsl.language.model import ResolvedModel, as_declared
from pompdsl.language.parsing import syntax as s

_LINE = 72  # letters
Kind = TypeVar("Kind", bound=s.Statement)


@dataclass(frozen=True)
class Passage:
    """Prose, and the lines that follow it: each the part before the relation, and the rest."""

    prose: Sequence[str | Math]
    lines: list[tuple[Math, Math]]


def title_of(model: ResolvedModel) -> str:
    return model.source.path.stem if model.source.path else "Model"


def description_of(model: ResolvedModel) -> str:
    """The comment that opens the file."""
    opening = itertools.takewhile(lambda line: line.startswith("#"), model.source.text.lstrip().split("\n"))
    return " ".join(line.lstrip("# ").strip() for line in opening).strip()


def write_up(model: ResolvedModel) -> dict[str, list[Passage]]:
    """The sections that the model has, by title."""
    writer = _Writer(model)
    sections = {
        "Units": writer.units(),
        "Process": writer.process(),
        "Definitions": writer.definitions(),
        "Events": writer.events(),
        "Deterministic skeleton": writer.skeleton(),
        "Measurement model": writer.measurement(),
        "Initial values": writer.initial_values(),
        "Parameters": writer.parameters(),
        "Notation": (_passage(prose, lines) or Passage(prose, []) for prose, lines in glossary(model)),
    }
    found = {title: [passage for passage in passages if passage] for title, passages in sections.items()}
    return {title: passages for title, passages in found.items() if passages}


def _passage(prose: Sequence[str | Math], equations: Iterable[Equation]) -> Passage | None:
    equations, lines = list(equations), []
    room = max(_LINE - max((equation.left.width for equation in equations), default=0), 30)
    for equation in equations:
        left, current = equation.left, equation.right[:1]
        for piece in equation.right[1:] + [ts.row(ts.GAP, equation.note)] * bool(equation.note):
            if sum(each.width for each in current) + piece.width > room:
                lines.append((left, ts.row(*current)))
                left, current = ts.NOTHING, [ts.GAP]
            current.append(piece)
        lines.append((left, ts.row(*current)))
    return Passage(prose, lines) if lines else None


def _notes(*notes: Math) -> Math:
    return ts.joined(ts.row(ts.COMMA, ts.text(" ")), [note for note in notes if note])


class _Writer:
    def __init__(self, model: ResolvedModel) -> None:
        self.model, self.math = model, Notation(model)

    def _each(self, kind: type[Kind], keyword: str = "") -> Iterator[tuple[Kind, Bound, Math]]:
        """The statements of a kind, each with its loops' variables and their ranges."""
        for statement in self.model.statements:
            if isinstance(statement, kind) and getattr(statement, "keyword", "") == keyword:
                bound = self.math.bind(statement.loops, {})
                yield statement, bound, self.math.ranges(statement.loops, bound)

    def _defined(self, keyword: str) -> Iterator[tuple[s.Definition, Bound, Math]]:
        for statement, bound, ranges in (
            *self._each(s.Declarations, keyword),
            *self._each(s.Updates, keyword),
        ):
            yield from ((definition, bound, ranges) for definition in statement.definitions)  # type: ignore[attr-defined]

    def _equation(self, left: Math, definition: s.Definition, bound: Bound, note: Math) -> Equation:
        first, *rest = self.math.pieces(definition.value, bound)
        value = ungrouped(definition.value)
        if isinstance(value, s.Chain) and value.kind.endswith("junction") and first.width > _LINE - 15:
            first, *rest = self.math.pieces(value, bound, as_test=True)
            first, rest = ts.row(ts.text("1 if "), first), [*rest, ts.text(", else 0")]
        return Equation(left, [ts.row(ts.sign("~" if definition.drawn else "="), first), *rest], note)

    def _plain(self, keyword: str) -> list[Equation]:
        return [self._equation(self._targets(d, b), d, b, note) for d, b, note in self._defined(keyword)]

    def _targets(self, statement: s.Definition | s.Observe, bound: Bound) -> Math:
        names = ts.joined(ts.COMMA, [self.math(target, bound) for target in statement.targets])
        return ts.fenced(names) if statement.others else names

    def _reaction(self, equation: s.Equation, bound: Bound) -> tuple[Math, Math]:
        return self.math.side(equation.takes, bound), ts.row(
            ts.sign("->"), self.math.side(equation.gives, bound)
        )

    def _end(self, end: s.Reference, bound: Bound) -> Math:
        return ts.EMPTY if end.is_none else self.math(end, bound)

    def _route(self, route: s.Route, bound: Bound) -> tuple[Math, Math]:
        sources = ts.joined(ts.COMMA, [self._end(source, bound) for source in route.sources])
        return sources, ts.row(ts.sign("->"), self._end(route.target, bound))

    def _step(self) -> list[str | Math]:
        step = self.model.process.step
        written = [each.step for each, _, _ in self._each(s.Process) if each.step and step]
        if written and step and written[0].span.line == step.span.line and step.span.end_column > 1:
            return [ts.row(STEP, ts.sign("="), self.math(written[0], {}))]
        if step or self.model.process.kind == "discrete":
            return [ts.row(STEP, ts.sign("="), ts.number(f"{float(step.expr):.6g}" if step else "1"))]
        return [STEP, ", a tenth of the median time between observations"]

    def units(self) -> Iterator[Passage | None]:
        if not (units := self.model.units):
            return
        index = ts.word(units.index)
        members = ts.fenced(ts.joined(ts.COMMA, _some_labels(units.labels)), "{}")
        prose: list[str | Math] = [f"The equations are those of one of {len(units.labels):,} units:"]
        yield _passage(prose, [Equation(index, [ts.row(ts.sign("in"), members)])])
        prose = ["Each has its own states, noises and observations. "]
        settable = as_declared([*self.model.parameters, *(c for c in self.model.constants if not c.hidden)])
        if own := dict.fromkeys(each.family for each in settable if each.name in units.own):
            names = ts.joined(ts.COMMA, [self.math.name(family) for family in own])
            prose += ["It also has its own ", names, ". Any other parameter is shared."]
        else:
            prose.append("The parameters are shared.")
        if self.model.is_coupled:
            prose += [
                " In a sum over ",
                index,
                ", a subscript marks another unit's value at the start of the step.",
            ]
        yield Passage(prose, [])

    def process(self) -> Iterator[Passage | None]:
        model, kind = self.model, self.model.process.kind
        if model.states or model.noises:
            openings: dict[str, list[str | Math]] = {
                "euler": [
                    "Time is continuous, and is simulated in Euler steps of at most ",
                    *self._step(),
                    ".",
                ],
                "discrete": ["Time moves in steps of ", *self._step(), "."],
                "gillespie": ["The process is a Markov chain in continuous time, simulated event by event."],
                "ode": ["The process is deterministic: it follows its skeleton."],
            }
            yield Passage(openings[kind], [])
        arrows = []
        for arrow, bound, ranges in self._each(s.Arrow):
            left, right = self._route(arrow.route, bound)
            is_total = arrow.total or arrow.route.sources[0].is_none
            words = ts.row(ts.GAP, ts.text("at total rate " if is_total else "at rate "))
            stages = (
                ts.row(ts.text("in "), self.math(arrow.stages, bound), ts.text(" stages"))
                if arrow.stages
                else ts.NOTHING
            )
            first, *rest = self.math.pieces(arrow.rate, bound)
            arrows.append(Equation(left, [ts.row(right, words, first), *rest], _notes(stages, ranges)))
        prose = ["Individuals make these transitions. A rate is per individual, unless it is a total rate."]
        if any(state.stages > 1 for state in model.states):
            prose.append(" A stay in n stages passes through each of them at n times the rate.")
        yield _passage(prose, arrows)
        reactions = []
        for reaction, bound, ranges in self._each(s.Reaction):
            (left, right), (first, *rest) = (
                self._reaction(reaction.equation, bound),
                self.math.pieces(reaction.rate, bound),
            )
            reactions.append(
                Equation(left, [ts.row(right, ts.GAP, ts.text("at total rate "), first), *rest], ranges)
            )
        leap = " In a step, each fires a Poisson number of times, but never takes more than there is."
        yield _passage(["These reactions take place." + leap * (kind in ("euler", "discrete"))], reactions)
        yield _passage(["These states follow differential equations."], self._derivatives())
        yield _passage(["After each step, from the values at its start:"], self._maps(means=False))
        prose = ["Each noise is drawn afresh at every step."]
        names = {noise.draw.name for noise in model.noises}
        remarks: list[str | Math] = [*prose]
        if "GammaNoise" in names:
            variance = ts.fraction(ts.power(ts.word("s"), ts.word("2")), STEP)
            remarks += [" GammaNoise(", ts.word("s"), ") is gamma with mean 1 and variance ", variance, "."]
        if "WhiteNoise" in names:
            remarks += [
                " WhiteNoise() is normal with mean 0 and variance ",
                ts.fraction(ts.word("1"), STEP),
                ".",
            ]
        yield _passage(remarks, self._plain("noise"))
        rejections = [
            Equation(ts.NOTHING, self.math.pieces(each.condition, bound, as_test=True), ranges)
            for each, bound, ranges in self._each(s.Reject)
        ]
        yield _passage(["A path is rejected, and has likelihood zero, if ever"], rejections)

    def _derivatives(self) -> list[Equation]:
        return [
            self._equation(derivative(self.math(d.target, b)), d, b, note)
            for d, b, note in self._defined("d/dt")
        ]

    def _maps(self, *, means: bool) -> Iterator[Equation]:
        for definition, bound, ranges in self._defined("next"):
            left = ts.row(self.math(definition.target, bound), ts.fenced(ts.row(TIME, ts.sign("+"), STEP)))
            yield self._equation(left, _at_mean(definition) if means else definition, bound, ranges)

    def definitions(self) -> Iterator[Passage | None]:
        functions = []
        for declarations, _, _ in self._each(s.Declarations, "let"):
            for function in declarations.functions:
                own = {argument.value: self.math.name(argument.value) for argument in function.arguments}
                first, *rest = self.math.pieces(function.value, own)
                left = self.math.applied(function.name.value, list(own.values()))
                functions.append(Equation(left, [ts.row(ts.sign("="), first), *rest]))
        yield _passage([], functions + self._plain("let"))
        columns = [
            self._equation(self._targets(definition, bound), definition, bound, ranges)
            for each, bound, ranges in self._each(s.Columns)
            for definition in each.definitions
        ]
        yield _passage(["These columns are worked out from the data, row by row."], columns)
        for statement, bound, _ in self._each(s.Covariates):
            names = ts.joined(ts.COMMA, [self.math(target, bound) for target in statement.targets])
            how = (
                "held from one tabulated value to the next"
                if statement.table.stepwise
                else "interpolated linearly"
            )
            yield Passage(["Known functions of time, ", how, ": ", names, "."], [])

    def _when(self, timing: s.Timing, bound: Bound) -> Math:
        times = ts.joined(ts.COMMA, [self.math(time, bound) for time in timing.times])
        moment = ts.row(TIME, ts.sign("="), times)
        if timing.period is None:
            return ts.row(ts.text("at "), moment)
        return ts.row(
            ts.text("every "), self.math(timing.period, bound), *[ts.text(" from "), moment] * bool(times)
        )

    def events(self) -> Iterator[Passage | None]:
        equations = []
        for move, bound, ranges in self._each(s.MoveEvent):
            left, right = self._route(move.route, bound)
            chance = ts.row(ts.GAP, ts.text("with probability "), self.math(move.probability, bound))
            equations.append(Equation(left, [right, chance], _notes(self._when(move.timing, bound), ranges)))
        for event, bound, ranges in self._each(s.AssignEvent):
            for each in event.definitions:
                value = ts.row(ts.sign("<-"), self.math(each.value, bound))
                equations.append(
                    Equation(
                        self.math(each.target, bound),
                        [value],
                        _notes(self._when(event.timing, bound), ranges),
                    )
                )
        yield _passage(["An event at the time of an observation comes after the observation."], equations)

    def skeleton(self) -> Iterator[Passage | None]:
        model = self.model
        flows = bool(model.arrows or model.reactions)
        if flows or model.noises or any(each.drawn for each, _, _ in self._defined("next")):
            equations = [*arrow_equations(model, self.math)] if flows else []
            equations += [*self._derivatives(), *self._maps(means=True)]
            prose = ["A superscript in brackets numbers the stages."] * any(
                each.stages > 1 for each in model.states
            )
            yield _passage(prose, equations)
            means = [
                self._equation(self._targets(d, b), _at_mean(d), b, note)
                for d, b, note in self._defined("noise")
            ]
            yield _passage(["Here each noise is at its mean:"], means)

    def measurement(self) -> Iterator[Passage | None]:
        observed = []
        for each, bound, ranges in self._each(s.Observe):
            floor = (
                ts.row(ts.text("with "), self.math(each.tolerance, bound), ts.text(" added to the density"))
                if each.tolerance
                else ts.NOTHING
            )
            first, *rest = self.math.pieces(each.draw, bound)
            observed.append(
                Equation(
                    self._targets(each, bound), [ts.row(ts.sign("~"), first), *rest], _notes(floor, ranges)
                )
            )
        within_joints = sum(len(joint.members) - 1 for joint in self.model.joints)
        independent = ", independently" * (len(self.model.observations) - within_joints > 1)
        yield _passage([f"At each observation time{independent}:"], observed)
        if any(each.table.censored for each, _, _ in self._each(s.Data)):
            yield Passage(["A count published as a range has the probability of the whole range."], [])
        counts = []
        for count, bound, ranges in self._each(s.Count):
            routes = [ts.row(*self._route(route, bound)) for route in count.routes]
            routes += [ts.row(*self._reaction(equation, bound)) for equation in count.equations]
            right = [
                ts.row(ts.sign("="), ts.text("moves "), routes[0]),
                *(ts.row(ts.text(" and "), r) for r in routes[1:]),
            ]
            if count.window:
                right.append(
                    ts.row(
                        ts.text(" in the last "), self.math(count.window, bound), ts.text(" units of time")
                    )
                )
            elif count.since:
                right.append(
                    ts.row(ts.text(" since "), self.math(count.since, bound), ts.text(" was last observed"))
                )
            else:
                right.append(ts.text(" since the previous observation"))
            counts.append(Equation(self.math(count.target, bound), right, ranges))
        yield _passage(["The counts are"], counts)
        if resetting := [
            self.math(each.target, bound) for each, bound, _ in self._defined("state") if each.resets
        ]:
            yield Passage(["Set to zero after each observation: ", ts.joined(ts.COMMA, resetting), "."], [])

    def initial_values(self) -> Iterator[Passage | None]:
        start = [ts.row(TIME, ts.sign("="), self.math(each.time, {})) for each, _, _ in self._each(s.Start)]
        prose: list[str | Math] = (
            ["At ", start[0], ":"] if start else ["One interval before the first observation:"]
        )
        yield _passage(prose, self._plain("state"))
        yield _passage(["At 1, 2, ... steps before that:"], self._plain("history"))

    def parameters(self) -> Iterator[Passage | None]:
        indexes = [
            Equation(
                ts.word(each.name.name),
                [
                    ts.row(
                        ts.sign("="),
                        ts.fenced(ts.joined(ts.COMMA, self._labels(each)), "{}"),
                    )
                ],
            )
            for each, _, _ in self._each(s.Index)
        ]
        yield _passage(["The strata are"], indexes)
        estimated = [
            self._parameter(parameter, bound, ranges)
            for statement, bound, ranges in self._each(s.Parameters)
            for parameter in statement.parameters
        ]
        yield _passage(["The estimated parameters, with their default values, are"], estimated)
        yield _passage(["The constants are"], self._plain("const"))

    def _labels(self, index: s.Index) -> list[Math]:
        if not isinstance(index.labels[0], s.Lookup):
            return [self.math.label(label, {}) for label in index.labels]
        return _some_labels(self.model.indexes[index.name.name])

    def _parameter(self, parameter: s.Parameter, bound: Bound, ranges: Math) -> Equation:
        notes = [ts.text("positive")] * parameter.positive + [
            ts.text("normalised to sum to 1")
        ] * parameter.simplex
        if parameter.domain:
            ends = ts.joined(ts.COMMA, [self.math(end, bound) for end in parameter.domain])
            notes.append(ts.row(ts.text("in "), ts.fenced(ends)))
        if parameter.prior:
            notes.append(ts.row(ts.text("prior "), self.math(parameter.prior, bound)))
        left = ts.joined(ts.COMMA, [self.math(target, bound) for target in parameter.targets])
        defaults = parameter.defaults
        if not defaults:
            return Equation(left, [ts.row(ts.sign("="), ts.text("the prior's mean"))], _notes(*notes, ranges))
        first, *rest = (
            self.math.listed(defaults, bound) if len(defaults) > 1 else self.math.pieces(defaults[0], bound)
        )
        return Equation(left, [ts.row(ts.sign("="), first), *rest], _notes(*notes, ranges))


def _some_labels(labels: Sequence[str]) -> list[Math]:
    shown = [ts.word(label) for label in (labels if len(labels) <= 10 else [*labels[:3], labels[-1]])]
    return shown if len(labels) <= 10 else [*shown[:3], ts.DOTS, shown[-1]]


def _at_mean(definition: s.Definition) -> s.Definition:
    if definition.drawn and isinstance(definition.value, s.Call):
        return replace(definition, value=mean_of(definition.value), drawn=False)
    return definition
