"""`Multinomial` and `DirichletMultinomial`, which share one total out among several names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy

from pompdsl.language import functions as f
from pompdsl.language import limits
from pompdsl.language.distributions import SHARING
from pompdsl.language.model import Draw, Formula, Joint
from pompdsl.language.parsing import syntax as s
from pompdsl.language.problems import counted
from pompdsl.language.resolving import arithmetic, places
from pompdsl.language.resolving.draws import match_arguments
from pompdsl.language.resolving.expressions import Translator
from pompdsl.language.resolving.names import Member

_NEGLIGIBLE = 1e-12  # such as what rounding leaves of 1 - 0.9 - 0.1


@dataclass(frozen=True)
class Sharing:
    """The `weights` are as they were written, and need not add up to 1."""

    members: Sequence[Member]
    n: Formula
    weights: Sequence[Formula]
    size: Formula | None
    node: s.Call

    def joint(self, tolerance: Formula | None = None) -> Joint:
        scale = arithmetic.invert(arithmetic.add(weight.expr for weight in self.weights))
        shares = tuple(replace(w, expr=arithmetic.multiply([w.expr, scale])) for w in self.weights)
        return Joint(
            tuple(member.name for member in self.members),
            self.n,
            shares,
            self.size,
            tolerance,
            self.node.span,
        )

    def marginals(self) -> list[Draw]:
        return [self._draw(self.n, share, self.size) for share in self.joint().shares]

    def chain(self) -> list[Draw]:
        """Each member's draw from what the earlier ones have left."""
        weights = [weight.expr for weight in self.weights]
        scale = arithmetic.invert(arithmetic.add(weights))
        draws = []
        for k, weight in enumerate(self.weights):
            taken = (arithmetic.negate(member.symbol) for member in self.members[:k])
            left = replace(self.n, expr=arithmetic.add([self.n.expr, *taken]))
            tail, rest = arithmetic.add(weights[k:]), arithmetic.add(weights[k + 1 :])
            if rest == 0:
                draws.append(self._draw(left, replace(weight, expr=arithmetic.ONE), None))
                continue
            p = arithmetic.multiply([weight.expr, arithmetic.invert(tail)])
            size = self.size.expr if self.size else arithmetic.ONE
            if k:
                is_last = f.LessEqual(
                    f.Abs(rest), arithmetic.multiply([sympy.Float(_NEGLIGIBLE), weight.expr])
                )
                p = arithmetic.choose(is_last, arithmetic.ONE, p)
                size = arithmetic.choose(is_last, size, arithmetic.multiply([size, tail, scale]))
            draws.append(
                self._draw(left, replace(weight, expr=p), self.size and replace(self.size, expr=size))
            )
        return draws

    def _draw(self, n: Formula, p: Formula, size: Formula | None) -> Draw:
        if size:
            return Draw("BetaBinomial", {"n": n, "p": p, "size": size}, self.node.span)
        return Draw("Binomial", {"n": n, "p": p}, self.node.span)


def resolve_sharing(
    translator: Translator, node: s.Call, members: Sequence[Member], place: places.Place
) -> Sharing:
    """`members` are those of one pass through the statement's `for`s."""
    problems, name, bindings = translator.problems, node.name.value, members[0].bindings
    order = match_arguments(problems, node, SHARING[name])
    given = {key: node.arguments[position].value for key, position in order.items()}
    if len(members) > limits.SHARES:
        problems.refuse_size(node.span, f"this `{name}` has too many classes", limits.SHARES, "Use fewer.")
    translator.strata.spend(len(members) ** 2, node.span)
    first_site = len(translator.sites)
    n = translator.formula(given["n"], bindings, place)
    size = translator.optional(given.get("size"), bindings, place)
    weights = translator.formulas(given["p"], bindings, place)
    if place is not places.OBSERVATION:
        own = [site for site in translator.sites[first_site:] if site.place is place]
        translator.sites += [replace(site, owner=member) for site in own for member in members]
    if len(members) < 2 or len(weights) != len(members):
        message = f"`{name}` has {counted(len(weights), 'share')} here, for {counted(len(members), 'name')}"
        if not weights:
            message = "the shares are a list, or the bare name of a family"
        hint = (
            f"Give two or more names a share each: `(a, b) ~ {name}(n, [0.3, 0.7])`, `y[age] ~ {name}(n, p)`."
        )
        problems.abandon("wrong-shape", given["p"].span, message, hint)
    numbers = [weight.expr for weight in weights if weight.expr.is_Number]
    tails = (arithmetic.add(weight.expr for weight in weights[k:]) for k in range(len(weights)))
    cancelled = any(tail == 0 and weight.expr != 0 for tail, weight in zip(tails, weights, strict=True))
    if cancelled or not all(0 <= each < sympy.oo for each in numbers) or numbers.count(0) == len(weights):
        message = "shares are finite and never negative, and at least one is above 0"
        problems.abandon("bad-arguments", given["p"].span, message, "Check the numbers in it.")
    return Sharing(members, n, weights, size, node)
