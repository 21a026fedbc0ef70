"""The code of `dmeasure` and `rmeasure`, both from the same statements."""

from __future__ import annotations

from pompdsl.codegen.builder import Builder, Module
from pompdsl.codegen.faults import Check
from pompdsl.codegen.function import Function
from pompdsl.codegen.pieces import Heading, canonical
from pompdsl.language import functions as f
from pompdsl.language.model import Formula

_BOUNDED = ("poisson", "binomial", "normal", "lognormal")  # finite whenever their arguments pass their checks
_WEIGH = Heading("What was not observed adds nothing to the weight.")


def dmeasure(module: Module, function: Function) -> str:
    builder, sums = Builder(module, function, in_steps=False), []
    for observation in module.model.observations:
        builder.about(observation.span, observation.family)
        draw, y = observation.draw, module.storage.slots[observation.symbol].value
        missing = f"is_missing({y})"
        arguments = builder.arguments(
            draw, observation.name, observation.family, as_density=True, unless=missing
        )
        row = function.pool(f"log density {observation.family}", "scratch").add()
        builder.emit(f"density_{draw.distribution.kernel}(block, {row.whole}, {y}, {arguments})", "call", row)
        if draw.distribution.kernel not in _BOUNDED:
            subject, formula = f"the density of `{observation.name}`", Formula(draw.mean, draw.span)
            check = Check(f"density of {observation.family}", subject, formula, "finite", shows_value=False)
            builder.require(f"{row.value} < inf", check, unless=missing)
        density = row.value
        if observation.tolerance:
            density = f"log_add({density}, {builder.lanes(f.Log(observation.tolerance.expr))})"
        sums.append(
            function.plain(f"block.log_weight[i] += where({missing}, 0.0, {density})", "lanes", _WEIGH)
        )
    return function.render(builder.pieces() + canonical(sums))


def rmeasure(module: Module, function: Function) -> str:
    builder = Builder(module, function, in_steps=False)
    for column, observation in enumerate(module.model.observations):
        builder.about(observation.span, observation.family)
        pool = function.pool(f"simulated {observation.family}", "measured")
        pool.offset = column - pool.size
        builder.sample(observation.draw, pool.add(), observation.name, observation.family)
    return function.render(builder.pieces())
