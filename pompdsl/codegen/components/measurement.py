"""The code of `dmeasure` and `rmeasure`, both from the same statements."""

from __future__ import annotations

from collections.abc import Iterator

import sympy

from pompdsl.codegen.builder import Builder, Module
from pompdsl.codegen.faults import Check
from pompdsl.codegen.function import Function
from pompdsl.codegen.pieces import Heading, canonical, indent
from pompdsl.codegen.printing import Varies
from pompdsl.codegen.rolling import hole
from pompdsl.codegen.storage import Slot, largest_symbol
from pompdsl.codegen.terms import ExpressionBuilder
from pompdsl.language import distributions as d
from pompdsl.language import functions as f
from pompdsl.language.model import Formula, Joint, Observation

_BOUNDED = ("poisson", "binomial", "normal", "lognormal")  # finite whenever their arguments pass their checks
_WEIGH = Heading("What was not observed adds nothing to the weight.")


def _single_density(builder: Builder, observation: Observation) -> tuple[Slot, str]:
    """The row of log densities, and the test that it is not wanted."""
    storage, draw, family = builder.module.storage, observation.draw, observation.family
    y = storage.slots[observation.symbol].value
    missing, kernel = f"is_missing({y})", f"density_{draw.distribution.kernel}"
    arguments = builder.arguments(draw, observation.name, family, as_density=True, unless=missing)
    row = builder.function.pool(f"log density {family}", "scratch").add()
    builder.emit(f"{kernel}(block, {row.whole}, {y}, {arguments})", "call", row)
    if largest := storage.slots.get(largest_symbol(observation.symbol)):
        other = builder.function.pool(f"log density {family} above", "scratch").add()
        body = f"{kernel}(block, {other.whole}, {y} + term + 1, {arguments})\n"
        body += f"add_probability(block, {row.whole}, {other.whole})"
        builder.emit(f"for term in range(further_counts({y}, {largest.value})):\n{indent(body)}", "call", row)
    if draw.zero:
        chance = builder.chance_of_zero(draw.zero, observation.name, family, missing)
        builder.emit(f"density_extra_zeros(block, {row.whole}, {y}, {chance})", "call", row)
    if draw.distribution.kernel not in _BOUNDED:
        subject, formula = f"the density of `{observation.name}`", Formula(draw.mean, draw.span)
        check = Check(f"density of {family}", subject, formula, "finite", shows_value=False)
        builder.require(f"{row.value} < inf", check, unless=missing)
    return row, missing


def _joint_arguments(builder: Builder, joint: Joint, family: str, unless: str = "") -> tuple[str, str]:
    """What the kernels of a multinomial take, and the rows that they read besides."""
    law = f"the {'Dirichlet' * bool(joint.size)}Multinomial for `{', '.join(joint.members)}`"
    n = builder.row(
        f"{family} n row", builder.checked(joint.n, d.COUNT, f"{family} n", f"`n` of {law}", unless)
    )
    size = sympy.S.Zero
    if joint.size:
        size = builder.checked(joint.size, d.POSITIVE, f"{family} size", f"`size` of {law}", unless)
    shares = [
        builder.checked(share, d.PROBABILITY, f"{family} share", f"the share of `{member}` in {law}", unless)
        for member, share in zip(joint.members, joint.shares, strict=True)
    ]
    rows = builder.run_of_rows(f"{family} shares", shares)
    listed = f"{len(rows)}, {n.whole}, {rows[0].whole}, {builder.row(f'{family} size row', size).whole}"
    return listed, " ".join(row.whole for row in rows)


def _joint_density(builder: Builder, joint: Joint, family: str) -> tuple[Slot, str]:
    texts = [builder.lanes(sympy.Symbol(member)) for member in joint.members]
    ys = [builder.keep(text, Varies.NEVER, f"{family} counts") for text in texts]
    ys[0].pool.size += len(ys) == 1  # a pool of one would be a plain number
    row, counts = builder.function.pool(f"log density {family}", "scratch").add(), ys[0].pointer
    unseen, reads = builder.function.pool(f"{family} unseen", "shared").add(), " ".join(y.value for y in ys)
    text = f"{unseen.value} = where(all_missing({counts}, {len(ys)}), 1.0, 0.0)"
    builder.emit(text, "uniform", unseen, varies=Varies.NEVER, reads=reads)
    missing = f"{unseen.value} != 0.0"
    arguments, shares = _joint_arguments(builder, joint, family, missing)
    text = f"density_multinomial(block, {row.whole}, {counts}, {arguments})"
    builder.emit(text, "call", row, reads=f"{reads} {shares}")
    return row, missing


def _statements(builder: Builder) -> Iterator[tuple[Observation, Joint | None]]:
    """A joint distribution comes once, with its first member."""
    for observation in builder.model.observations:
        joint = builder.model.joint_of(observation.name)
        if joint is None or joint.members[0] == observation.name:
            builder.about(observation.span, observation.family)
            yield observation, joint


def dmeasure(module: Module, function: Function) -> str:
    builder, sums = ExpressionBuilder(module, function, in_steps=False), []
    for observation, joint in _statements(builder):
        if joint:
            row, missing = _joint_density(builder, joint, observation.family)
        else:
            row, missing = _single_density(builder, observation)
        density, tolerance = row.value, (joint or observation).tolerance
        if tolerance:
            density = f"log_add({density}, {builder.lanes(f.Log(tolerance.expr))})"
        sums.append(
            function.plain(f"block.log_weight[i] += where({missing}, 0.0, {density})", "lanes", _WEIGH)
        )
    return function.render(builder.pieces() + canonical(sums))


def _unobservable(builder: Builder, observation: Observation) -> str:
    """The test that its denominator is missing. The answers are tables that follow those of the covariates."""
    divided = builder.module.storage.divided
    if observation not in divided:
        return ""
    table = hole(len(builder.model.covariates) + divided.index(observation))
    absent = builder.keep(
        f"stepwise_covariate(block, {table})", Varies.NEVER, f"{observation.family} unobservable"
    )
    return f"{absent.value} != 0.0"


def rmeasure(module: Module, function: Function) -> str:
    builder, simulated = ExpressionBuilder(module, function, in_steps=False), {}
    for column, observation in enumerate(module.model.observations):
        pool = function.pool(f"simulated {observation.family}", "measured")
        pool.offset = column - pool.size
        simulated[observation.name] = pool.add()
    for observation, joint in _statements(builder):
        members, family = joint.members if joint else (observation.name,), observation.family
        unless = _unobservable(builder, observation)
        if joint:
            arguments, shares = _joint_arguments(builder, joint, family, unless)
            drawn = [function.pool(f"{family} drawn", "scratch").add() for _ in members]
            builder.emit(
                f"sample_multinomial(block, {drawn[0].whole}, {arguments})", "draw", *drawn, reads=shares
            )
        else:
            drawn = [simulated[observation.name]]
            builder.sample(observation.draw, drawn[0], observation.name, family, unless)
        for member, row in zip(members, drawn, strict=True) if joint or unless else ():
            value = f"where({unless}, nan, {row.value})" if unless else row.value
            builder.emit(f"{simulated[member].value} = {value}", "lanes")
    return function.render(builder.pieces())
