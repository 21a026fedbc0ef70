"""What moves the states: arrows, `next`, `d/dt` and events, with their counts and histories."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from pompdsl.language import limits, model
from pompdsl.language.diagnostics import Span
from pompdsl.language.model import Rule
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import Abandoned, counted, listing
from pompdsl.language.resolving import places
from pompdsl.language.resolving.draws import resolve_draw
from pompdsl.language.resolving.expressions import Translator
from pompdsl.language.resolving.names import Bindings, Cell, Member

Ends = tuple[str | None, str | None]
_RULES = {"arrows": "an arrow", "next": "`next`", "derivative": "`d/dt`"}


class Dynamics:
    def __init__(self, translator: Translator) -> None:
        self.arrows: list[model.Arrow] = []
        self.reactions: list[model.Reaction] = []
        self.moves: list[model.Move] = []
        self.assignments: list[model.Assignment] = []
        self.rejections: list[model.Formula] = []
        self._translator = translator
        self._strata = translator.strata
        self._problems = translator.problems
        self._rules: dict[str, tuple[Rule, Span]] = {}
        self._updates: dict[str, tuple[model.Formula | model.Draw, Span]] = {}
        self._stages: dict[str, tuple[int, Span]] = {}
        self._histories: dict[str, tuple[tuple[model.Formula, ...], Span]] = {}
        self._counted: dict[Member, dict[Ends, Span]] = {}
        self._fired: dict[Member, dict[tuple[model.Side, model.Side], Span]] = {}
        self._windows: dict[Member, model.Formula] = {}
        self._since: dict[Member, str] = {}

    def add(self, statement: s.Statement, outer: Bindings | None = None) -> bool:
        """False if the statement has moves that could not be worked out."""
        handlers: dict[type, Callable[..., None]] = {
            s.Arrow: self._arrow,
            s.Reaction: self._reaction,
            s.Updates: self._update,
            s.MoveEvent: self._move,
            s.AssignEvent: self._assign,
            s.Reject: self._reject,
            s.Count: self._count,
        }
        if type(statement) not in handlers:
            return True
        finished = []
        with suppress(Abandoned):
            passes = self._strata.expand(statement.loops, outer or {}, statement)
            for bindings in passes:
                with suppress(Abandoned):
                    handlers[type(statement)](statement, bindings)
                    finished.append(bindings)
            if len(finished) == len(passes):
                return True
        return not isinstance(statement, s.Arrow | s.Reaction | s.MoveEvent)

    def _make_room(self, more: int, span: Span) -> None:
        if (
            len(self.arrows) + len(self.reactions) + len(self.moves) + len(self.assignments) + more
            > limits.ARROWS
        ):
            what = "written out, the model has too many arrows and events"
            self._problems.refuse_size(span, what, limits.ARROWS, "Use fewer or shorter indexes.")

    def _ends(self, route: s.Route, bindings: Bindings, *, moves: bool = True) -> list[Ends]:
        """Each source with the target. Those that `moves` join become compartments."""
        found: list[str | None] = []
        for end in (*route.sources, route.target):
            with suppress(Abandoned):
                found.append(None if end.is_none else self._strata.member(end, bindings, "state").name)
                if moves and found[-1]:
                    self._set_rule(found[-1], "arrows", end.span)
        if len(found) <= len(route.sources):
            raise Abandoned
        *sources, target = found
        if target in sources:
            hint = "An arrow joins two different states."
            if bindings:
                hint += " To skip such pairs, end the `for` with a test like `if a != b`."
            elif target:
                hint += f" Births are an inflow, like `none -> {target} at b*{target}`."
            self._problems.abandon(
                "bad-arrow", route.span, f"this goes from `{target or 'none'}` to itself", hint
            )
        if len(set(sources)) < len(sources):
            self._problems.abandon("bad-arrow", route.span, "a source is listed twice", "List each one once.")
        return [(source, target) for source in sources]

    def _set_rule(self, state: str, rule: Rule, span: Span) -> None:
        if state not in self._rules:
            self._rules[state] = (rule, span)
            return
        earlier, place = self._rules[state]
        if earlier != rule:
            message = f"`{state}` is moved both by {_RULES[earlier]} and by {_RULES[rule]}"
            hint = "A state follows one kind of rule: arrows (an event's move is one), `next` or `d/dt`."
            self._problems.add("two-rules", span, message, hint, [place])
        elif rule != "arrows":
            message = f"`{state}` has two {_RULES[rule]} rules"
            self._problems.add("two-rules", span, message, "Combine them into one.", [place])

    def _arrow(self, node: s.Arrow, bindings: Bindings) -> None:
        rate = self._translator.formula(node.rate, bindings, places.PROCESS)
        ends = self._ends(node.route, bindings)
        self._make_room(len(ends), node.span)
        for source, target in ends:
            staged = node.stages is not None and self._stage(source, node.stages, bindings) > 1
            self.arrows.append(model.Arrow(source, target, rate, node.span, node.total or not source, staged))

    def _side(self, terms: Sequence[s.Term], bindings: Bindings, *, moves: bool) -> model.Side:
        numbers: Counter[str] = Counter()
        for term in terms:
            if not term.state.is_none:
                name = self._strata.member(term.state, bindings, "state").name
                numbers[name] += term.number
                if moves:
                    self._set_rule(name, "arrows", term.span)
            elif len(terms) > 1 or term.number > 1:
                hint = "Leave it out, or write `none` alone for an end with no individuals."
                self._problems.abandon("bad-arrow", term.span, "`none` cannot be counted or added", hint)
        return tuple(sorted(numbers.items()))

    def _sides(self, node: s.Equation, bindings: Bindings, *, moves: bool) -> tuple[model.Side, model.Side]:
        takes, gives = (self._side(side, bindings, moves=moves) for side in (node.takes, node.gives))
        if takes == gives:
            message = f"`{model.reaction_label((takes, gives))}` changes nothing"
            hint = "A reaction gives something other than it takes."
            hint += " To skip such cases, end the `for` with a test like `if a != b`." if bindings else ""
            self._problems.abandon("bad-arrow", node.span, message, hint)
        return takes, gives

    def _reaction(self, node: s.Reaction, bindings: Bindings) -> None:
        rate = self._translator.formula(node.rate, bindings, places.PROCESS)
        self._make_room(1, node.span)
        takes, gives = self._sides(node.equation, bindings, moves=True)
        self.reactions.append(model.Reaction(takes, gives, rate, node.span))
        if takes and not node.total:
            taken = [name for name, _ in takes]
            message = "the rate of a reaction is always its total, not a rate for each individual"
            hint = (
                f"Write `at total` and the number of reactions in a unit of time, like `k*{'*'.join(taken)}`."
            )
            if {symbol.name for symbol in rate.expr.free_symbols}.issuperset(taken):
                self._problems.warn("reaction-rate", rate.span, message, "Write `at total` to say so.")
            else:
                self._problems.add("reaction-rate", rate.span, message, hint)

    def _stage(self, source: str | None, node: s.Expression, bindings: Bindings) -> int:
        problems = self._problems
        if source is None:
            hint = "Stages divide the stay in a compartment, so put them on the arrow that leaves it."
            problems.abandon("bad-stages", node.span, "an inflow cannot have stages", hint)
        stages = self._strata.whole(node, bindings, "the number of stages")
        if stages < 1:
            problems.abandon("bad-stages", node.span, f"there cannot be {stages} stages", "Use 1 or more.")
        if stages > limits.STAGES:
            hint = "For a fixed delay, use `lag` in a discrete process."
            problems.refuse_size(node.span, "there are too many stages", limits.STAGES, hint)
        earlier, place = self._stages.setdefault(source, (stages, node.span))
        if earlier != stages:
            message = f"`{source}` has {counted(stages, 'stage')} here, but {earlier} on another arrow"
            hint = "Staged arrows from one compartment share its stages, so give them the same number."
            problems.add("bad-stages", node.span, message, hint, [place])
        return stages

    def _states(self, definition: s.Definition, bindings: Bindings) -> Iterator[tuple[Member, Cell]]:
        target = definition.target
        try:
            family = self._strata.family(target, "state")
            for cell in self._strata.cells(target, bindings):
                yield self._strata.find(family, target, cell.labels, bindings), cell
        except Abandoned:
            # The right-hand side may have mistakes of its own.
            if not definition.drawn and not isinstance(definition.value, s.List):
                self._translator.formula(definition.value, bindings, places.PROCESS)

    def _update(self, node: s.Updates, bindings: Bindings) -> None:
        for definition in node.definitions:
            if definition.others:
                hint = (
                    "Draw them like `noise (a, b) ~ Multinomial(N, [p, q])`, then write `next A = a, B = b`."
                )
                self._problems.abandon(
                    "wrong-shape", definition.span, "`next` gives each state its own value", hint
                )
            for state, cell in self._states(definition, bindings):
                if node.keyword == "history":
                    self._history(definition, state, cell, bindings)
                    continue
                self._set_rule(
                    state.name, "next" if node.keyword == "next" else "derivative", definition.target.span
                )
                value: model.Formula | model.Draw
                if definition.drawn and isinstance(definition.value, s.Call):
                    value = resolve_draw(self._translator, definition.value, bindings, places.PROCESS)
                else:
                    entry = self._strata.pick(definition.value, cell, definition.target)
                    value = self._translator.formula(entry, bindings, places.PROCESS)
                self._updates[state.name] = (value, node.span)

    def _history(self, definition: s.Definition, state: Member, cell: Cell, bindings: Bindings) -> None:
        values, span = definition.value, definition.target.span
        if isinstance(values, s.List) and isinstance(values.items[0], s.List):
            values = self._strata.pick(values, cell, definition.target)
        if not isinstance(values, s.List):
            hint = "List the values 1, 2, ... steps before the start, like `history N = [450, 504]`."
            self._problems.abandon("wrong-shape", values.span, "a history is a list", hint)
        if state.name in self._histories:
            message = f"`{state.name}` has two histories"
            self._problems.abandon("two-rules", span, message, "Keep one.", [self._histories[state.name][1]])
        formulas = tuple(self._translator.formula(item, bindings, places.HISTORY) for item in values.items)
        self._histories[state.name] = (formulas, span)

    def _timings(self, node: s.Timing, bindings: Bindings) -> list[model.Timing]:
        period = self._translator.optional(node.period, bindings, places.TIMING)
        times = [self._translator.formula(time, bindings, places.TIMING) for time in node.times]
        return [model.Timing(time, period) for time in times] or [model.Timing(None, period)]

    def _move(self, node: s.MoveEvent, bindings: Bindings) -> None:
        timings = self._timings(node.timing, bindings)
        probability = self._translator.formula(node.probability, bindings, places.EVENT)
        for source, target in self._ends(node.route, bindings):
            if source is None:
                hint = f"To add individuals, assign the state: `at 30: {target} = {target} + 10`."
                self._problems.abandon(
                    "bad-arrow", node.route.span, "`none` has no individuals to move", hint
                )
            self._make_room(len(timings), node.span)
            self.moves += [model.Move(timing, source, target, probability, node.span) for timing in timings]

    def _assign(self, node: s.AssignEvent, bindings: Bindings) -> None:
        timings = self._timings(node.timing, bindings)
        for definition in node.definitions:
            for state, cell in self._states(definition, bindings):
                entry = self._strata.pick(definition.value, cell, definition.target)
                value = self._translator.formula(entry, bindings, places.EVENT)
                self._make_room(len(timings), node.span)
                self.assignments += [
                    model.Assignment(timing, state.name, value, node.span) for timing in timings
                ]

    def _reject(self, node: s.Reject, bindings: Bindings) -> None:
        self.rejections.append(self._translator.formula(node.condition, bindings, places.REJECTION))

    def _count(self, node: s.Count, bindings: Bindings) -> None:
        window = self._translator.optional(node.window, bindings, places.WINDOW)
        moves = {}
        for route in node.routes:
            with suppress(Abandoned):
                moves.update(dict.fromkeys(self._ends(route, bindings, moves=False), route.span))
        if node.target.name in self._translator.names.doubtful:
            return
        count = self._strata.member(node.target, bindings)
        self._counted.setdefault(count, {}).update(moves)
        for equation in node.equations:
            self._fired.setdefault(count, {})[self._sides(equation, bindings, moves=False)] = equation.span
        if node.since:
            self._restart_with(count, node.since, bindings)
        if window and self._windows.setdefault(count, window).expr != window.expr:
            message = f"`{count.name}` is one count, so it has one window"
            self._problems.add(
                "bad-clause", window.span, message, "Give the count a subscript for its `for`."
            )

    def _restart_with(self, count: Member, node: s.Reference, bindings: Bindings) -> None:
        family = self._strata.family(node, "observation")
        # `since last cases` for `C[child]` means `cases[child]`.
        alike = None if node.subscripts else family.members.get(count.labels)
        name = (alike or self._strata.member(node, bindings, "observation")).name
        if self._since.setdefault(count, name) != name:
            message = f"`{count.name}` is one count, so it restarts with one observation"
            self._problems.add("bad-clause", node.span, message, "Give the count a subscript for its `for`.")

    def _counted_reactions(self, count: Member, *, check: bool) -> tuple[tuple[model.Side, model.Side], ...]:
        fired = self._fired.get(count, {})
        known = dict.fromkeys(reaction.ends for reaction in self.reactions) if fired and check else fired
        for ends, span in fired.items():
            if ends not in known:
                hint = (
                    f"The reactions are {listing(map(model.reaction_label, known))}."
                    if known
                    else "Add it, with its rate."
                )
                self._problems.add(
                    "unknown-move", span, f"there is no reaction `{model.reaction_label(ends)}`", hint
                )
        return tuple(sorted(fired))

    def counts(self, *, check_moves: bool) -> Iterator[model.Count]:
        flows: list[model.Arrow | model.Move] = [*self.arrows, *self.moves]
        known = dict.fromkeys((flow.source, flow.target) for flow in flows)
        for count, moves in self._counted.items():
            for ends, span in moves.items():
                if check_moves and ends not in known and not self._problems.has(span):
                    near = [f"`{_route(other)}`" for other in known if set(other) & set(ends)][:6]
                    near += [f"`{each.label}`" for each in self.reactions if each.changes.keys() & set(ends)][
                        :6
                    ]
                    hint = (
                        f"The moves nearby are {', '.join(near)}."
                        if near
                        else "Add the arrow, with its rate."
                    )
                    self._problems.add(
                        "unknown-move", span, f"no arrow or event moves `{_route(ends)}`", hint
                    )
                    break
            ordered = tuple(sorted(moves, key=lambda ends: (ends[0] or "", ends[1] or "")))
            yield model.Count(
                **count.identity,
                moves=ordered,
                window=self._windows.get(count),
                since_last=self._since.get(count),
                reactions=self._counted_reactions(count, check=check_moves),
            )

    def complete(self, state: model.State) -> model.State:
        """The state with its rule, stages and history."""
        name = state.name
        rule, place = self._rules.get(name, ("constant", state.span))
        if state.resets and rule == "arrows":
            message = f"`{name}` is a compartment, so resetting it would lose the individuals in it"
            hint = "To count moves since the last observation, write it like `count C = S -> I`."
            self._problems.add("bad-reset", state.span, message, hint, [place])
        update, update_span = self._updates.get(name, (None, None))
        stages = self._stages[name][0] if name in self._stages else 1
        history = self._histories[name][0] if name in self._histories else ()
        return replace(
            state, rule=rule, update=update, update_span=update_span, stages=stages, history=history
        )

    def check_assignments(self) -> None:
        seen: dict[tuple[object, ...], model.Assignment] = {}
        for event in self.assignments:
            stages, place = self._stages.get(event.state, (1, event.span))
            if stages > 1:
                message = f"`{event.state}` has stages, so an event cannot say how many are in each"
                hint = "Move individuals instead, like `at 30: S -> E with probability 0.1`."
                self._problems.add("bad-stages", event.span, message, hint, [place])
            when = (part and part.expr for part in (event.timing.first, event.timing.period))
            earlier = seen.setdefault((event.state, *when), event)
            if earlier is not event:
                message = f"`{event.state}` is assigned twice at the same time"
                self._problems.add("two-rules", event.span, message, "Combine the two.", [earlier.span])

    def check_reactions(self) -> None:
        for reaction in self.reactions:
            for name, _ in reaction.takes:
                stages, place = self._stages.get(name, (1, reaction.span))
                if stages > 1:
                    message = f"`{name}` has stages, so a reaction cannot say which of them it takes from"
                    hint = f"Write it as an arrow from `{name}`, or leave out the stages."
                    self._problems.add("bad-stages", reaction.span, message, hint, [place])

    def check_delays(self, states: Sequence[model.State]) -> None:
        kept = {state.name for state in states if not state.resets}
        for member, span in self._translator.delayed:
            if member.name in kept:
                message = f"`{member.name}` is a state that never resets, but `delayed` needs the new cases"
                hint = f"Count them like `count C = S -> {member.name}`, and delay that count."
                self._problems.add("wrong-kind", span, message, hint)

    def check_histories(self) -> None:
        for state, steps, span in sorted(self._translator.lags, key=lambda lag: -lag[1]):
            values, place = self._histories.get(state.name, ((), span))
            if 0 < len(values) < steps:
                message = (
                    f"a lag needs {steps} past values of `{state.name}`, but its history has {len(values)}"
                )
                hint = f"List {steps} values, or leave the history out to use the initial value."
                self._problems.add("bad-lag", place, message, hint, [span])


def _route(ends: Ends) -> str:
    return f"{ends[0] or 'none'} -> {ends[1] or 'none'}"
