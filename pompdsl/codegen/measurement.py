"""The code of `dmeasure` and `rmeasure`, both from the same statements."""

from __future__ import annotations

from pompdsl.codegen.builder import Builder, Check, Module
from pompdsl.codegen.function import Function, Piece, in_order
from pompdsl.language import functions as f
from pompdsl.language.model import Formula


def dmeasure(module: Module, function: Function) -> str:
    builder, sums = Builder(module, function, in_steps=False), []
    for observation in module.model.observations:
        builder.about(observation.span)
        draw, y = observation.draw, module.storage.slots[observation.symbol].value
        missing = f"({y} != {y})"
        arguments = builder.arguments(
            draw, observation.name, observation.family, as_density=True, unless=missing
        )
        row = function.pool(f"log density {observation.family}", "scratch").add()
        builder.emit(f"density_{draw.distribution.kernel}(block, {row.whole}, {y}, {arguments})", "call", row)
        check = Check(
            f"the density of `{observation.name}`", Formula(draw.mean, draw.span), "finite", shows_value=False
        )
        builder.require(f"({row.value} < inf)", check, unless=missing)
        density = row.value
        if observation.tolerance:
            density = f"log_add({density}, {builder.lanes(f.Log(observation.tolerance.expr))})"
        sums.append(
            Piece(f"block.log_weight[i] += where({missing}, 0.0, {density})", "lanes", builder.comment)
        )
    return function.render(builder.pieces() + in_order(sums))


def rmeasure(module: Module, function: Function) -> str:
    builder = Builder(module, function, in_steps=False)
    for column, observation in enumerate(module.model.observations):
        builder.about(observation.span)
        pool = function.pool(f"simulated {observation.family}", "measured")
        pool.offset = column - pool.size
        builder.sample(observation.draw, pool.add(), observation.name, observation.family)
    return function.render(builder.pieces())
