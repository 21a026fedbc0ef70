"""The passes that turn a syntax tree into a resolved model, in order."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from pompdsl.language import limits, model
from pompdsl.language.diagnostics import WHOLE_MODEL
from pompdsl.language.facts import Facts
from pompdsl.language.parsing import syntax as s
from pompdsl.language.parsing.parser import Parsed
from pompdsl.language.problems import Abandoned, Problems
from pompdsl.language.resolving import places
from pompdsl.language.resolving.arithmetic import ordering
from pompdsl.language.resolving.calling.calls import FullTranslator
from pompdsl.language.resolving.columns import derived_columns
from pompdsl.language.resolving.coupling.separating import with_units
from pompdsl.language.resolving.coupling.stripping import strip_units
from pompdsl.language.resolving.coupling.translating import UnitTranslator
from pompdsl.language.resolving.declaring import Declared, declare
from pompdsl.language.resolving.definitions import Definitions
from pompdsl.language.resolving.dependencies import check_dependencies
from pompdsl.language.resolving.dynamics import Dynamics
from pompdsl.language.resolving.names import Names
from pompdsl.language.resolving.probes import resolve_probes
from pompdsl.language.resolving.processes import resolve_process
from pompdsl.language.resolving.scenarios.reading import ScenarioReader
from pompdsl.language.resolving.scenarios.rewriting import written_in
from pompdsl.language.resolving.tables import data_source
from pompdsl.language.resolving.undeclared import report_undeclared
from pompdsl.language.scenarios import Scenario, Scenarios

Single = TypeVar("Single", s.Start, s.Process, s.Unit)


def resolve_statements(
    problems: Problems,
    parsed: Parsed,
    kind: model.ProcessKind | None,
    step: model.Formula | None,
    facts: Facts,
) -> model.ResolvedModel:
    """Scenarios are resolved in a pass of their own, so that they leave no trace in the model itself."""
    whole, scenarios = _resolve(problems, parsed, kind, step, facts)
    if not scenarios:
        return whole
    others = tuple(each for each in parsed.statements if not isinstance(each, s.Scenario))
    # It is not complete: a count may be of a move that only a scenario makes.
    plain, _ = _resolve(problems, replace(parsed, statements=others, complete=False), kind, step, facts)
    return replace(plain, scenarios=Scenarios(whole, scenarios))


def _resolve(
    problems: Problems,
    parsed: Parsed,
    kind: model.ProcessKind | None,
    step: model.Formula | None,
    facts: Facts,
) -> tuple[model.ResolvedModel, dict[str, Scenario]]:
    statements = parsed.statements
    if not statements and not problems:
        hint = "Write its states and how they change, or start from a ready model with `pompdsl new`."
        problems.add("empty-model", WHOLE_MODEL, "the model has no statements", hint)
    names = Names(problems, facts, doubtful=set(parsed.unread))
    if unit := _single(problems, statements, s.Unit):
        statements = strip_units(names, unit, statements)
    translator = UnitTranslator(names, names.units) if names.units else FullTranslator(names)
    declared = declare(statements, names, translator.strata)
    if isinstance(translator, UnitTranslator):
        translator.check_pairs()
    names.lagged_as_counts = _lagged_as_counts(statements, declared)
    definitions = Definitions(translator, declared)
    dynamics = Dynamics(translator)
    reader = ScenarioReader(translator, dynamics)
    all_flows_known = parsed.complete
    for statement in statements:
        with suppress(Abandoned):
            definitions.add(statement)
        all_flows_known &= dynamics.add(statement) & reader.add(statement)

    counts = list(dynamics.counts(check_moves=all_flows_known))
    states = tuple(map(dynamics.complete, _sorted(definitions.variables.values(), model.State)))
    _check_stages(problems, states)
    dynamics.check_assignments()
    dynamics.check_reactions()
    dynamics.check_histories()
    dynamics.check_delays(states)

    tables = []
    for statement in statements:
        if isinstance(statement, s.Data):
            with suppress(Abandoned):
                tables.append(data_source(problems, statement))
    columns = derived_columns(translator, statements)
    probes = resolve_probes(translator, statements)
    opening = _single(problems, statements, s.Start)
    start = translator.optional(opening.time if opening else None, {}, places.START)
    process = resolve_process(translator, statements, _single(problems, statements, s.Process), kind, step)

    check_dependencies(problems, translator.sites)
    report_undeclared(names, statements, tuple(tables), columns)
    problems.raise_if_any()
    definitions.settle_defaults()
    problems.raise_if_any()
    variables = [*definitions.variables.values(), *counts]
    resolved = model.ResolvedModel(
        source=problems.source,
        statements=statements,
        warnings=tuple(problems.warnings[span] for span in sorted(problems.warnings)),
        tables=tuple(tables),
        columns=columns,
        probes=probes,
        process=process,
        start=start,
        indexes={name: tuple(map(str, names.indexes[name])) for name in sorted(names.indexes)},
        constants=_sorted(variables, model.Constant),
        parameters=_sorted(variables, model.Parameter),
        covariates=_sorted(variables, model.Covariate),
        lets=_sorted(variables, model.Let),
        noises=_sorted(variables, model.Noise),
        states=states,
        counts=_sorted(variables, model.Count),
        observations=_sorted(variables, model.Observation),
        arrows=tuple(
            sorted(dynamics.arrows, key=lambda a: _key(a.source, a.target, a.rate, a.total, a.staged))
        ),
        moves=tuple(sorted(dynamics.moves, key=lambda m: _key(m.source, m.target, m.timing, m.probability))),
        assignments=tuple(sorted(dynamics.assignments, key=lambda a: _key(a.state, a.timing, a.value))),
        rejections=tuple(sorted(dynamics.rejections, key=_key)),
        reactions=tuple(sorted(dynamics.reactions, key=lambda r: (r.ends, _key(r.rate)))),
        joints=tuple(sorted(definitions.joints, key=lambda joint: joint.members)),
        splits=tuple(sorted(definitions.splits, key=lambda joint: joint.members)),
        answers=facts.answers,
        breaks=tuple(dict.fromkeys(translator.breaks)),
    )
    if translator.delayed and sum(resolved.count_lags.values()) > limits.STATES:
        what = "the lags of its counts would have the model keep too many past values"
        problems.refuse_size(
            translator.delayed[-1][1], what, limits.STATES, "Use fewer strata or shorter lags."
        )
    resolved, scenarios = written_in(problems, resolved, reader) if reader.drafts else (resolved, {})
    if names.units:
        resolved = with_units(problems, names.units, resolved, translator.sites)
    return resolved, scenarios


def _lagged_as_counts(statements: Sequence[s.Statement], declared: Declared) -> set[str]:
    if any(
        isinstance(each, s.Process) and each.kind and each.kind.value == "discrete" for each in statements
    ):
        return set()
    states = (state for each in statements if isinstance(each, s.Declarations) for state in each.definitions)
    targets = (target for state in states if state.resets for target in state.targets)
    return {member.name for target in targets for member in declared.get(target.span, ())}


def _single(problems: Problems, statements: Sequence[s.Statement], kind: type[Single]) -> Single | None:
    found = [statement for statement in statements if isinstance(statement, kind)]
    if len(found) > 1:
        message = f"a model has one `{kind.__name__.lower()}` statement, but this has {len(found)}"
        others = [statement.span for statement in found[:10]]
        problems.add("duplicate-statement", found[1].span, message, "Keep one of them.", others)
    return found[0] if found else None


def _check_stages(problems: Problems, states: Iterable[model.State]) -> None:
    total = 0
    for state in states:
        total += state.stages
        if total > limits.STATES:
            what = "with its stages written out, the model has too many states"
            problems.refuse_size(state.span, what, limits.STATES, "Use fewer strata or fewer stages.")


def _sorted(variables: Iterable[model.Variable], kind: type[model.Named]) -> tuple[model.Named, ...]:
    chosen = (variable for variable in variables if isinstance(variable, kind))
    return tuple(sorted(chosen, key=lambda variable: (variable.family, variable.position)))


def _key(*parts: model.Formula | model.Timing | str | bool | None) -> tuple[object, ...]:
    key: list[object] = []
    for part in parts:
        if isinstance(part, model.Timing):
            key.append(_key(part.first, part.period))
        else:
            key.append(ordering(part.expr) if isinstance(part, model.Formula) else str(part or ""))
    return tuple(key)
