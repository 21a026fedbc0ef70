"""Arrows, moves and counts, which wait until every feature has spoken, so that stages can be written out."""

import itertools
import re
from dataclasses import dataclass

from .plans import finish


@dataclass
class Arrow:
    """`rate` is for one individual, unless the source is `none`. With `total`, it is written for them all."""

    source: str
    target: str
    rate: str
    total: bool = False
    staged: bool = False


@dataclass
class Move:
    source: str
    target: str
    probability: str
    when: str


@dataclass
class Count:
    name: str
    routes: list[tuple[str, str]]
    clause: str


def _by_hand(m, compartment):
    """Its number of stages, if they are to be written out; otherwise 0."""
    count = m.stages.get(compartment.partition("[")[0], 0)
    return count if count and m.rewriting("stages written out", same_draws=False) else 0


def _stages(m, compartment):
    name, bracket, label = compartment.partition("[")
    return [f"{name}_stage{n + 1}{bracket}{label}" for n in range(_by_hand(m, compartment))] or [compartment]


def start_name(m, name):
    """The state that takes a compartment's initial value."""
    return f"{name}_start" if _by_hand(m, name) else name


def _routes(m, one):
    """The pairs of stages that make this arrow or move."""
    sources = _stages(m, one.source)
    sources = sources[-1:] if isinstance(one, Arrow) and one.staged else sources
    return [(source, _stages(m, one.target)[0]) for source in sources]


def _write_arrow(m, arrow, number):
    say, rate = (m.each if "[k]" in arrow.source + arrow.target else m.say), m.per_time(arrow.rate)
    if "[k]" in arrow.source and m.rewriting("rates as lets"):
        m.each(f"let rate{number}[k] = {rate}")
        rate = f"rate{number}[k]"
    elif not m.labels and m.rewriting("rates as lets"):
        m.say(f"let rate{number} = {rate}")
        rate = f"rate{number}"
    stages, routes = _stages(m, arrow.source), _routes(m, arrow)
    if len(stages) > 1 and arrow.staged:
        routes, rate = [*itertools.pairwise(stages), *routes], f"{len(stages)}*{rate}"
    elif len(stages) == 1:
        if arrow.total and not m.rewriting("total rates per individual", same_draws=False):
            rate = f"total {arrow.source}*{rate}"
        rate += f" in {m.stages[arrow.source[0]]} stages" if arrow.staged else ""
    say(*(f"{source} -> {target} at {rate}" for source, target in routes))


@finish
def write_flows(m):
    for name in (name for name in m.stages if _by_hand(m, name)):
        stages, start = _stages(m, name + m.k), start_name(m, name) + m.k
        count = len(stages)
        for n, stage in enumerate(stages):
            share = f"{start}/{count}" if m.skeleton else f"floor(({start} + {count - 1 - n})/{count})"
            m.each(f"state {stage} = {share}")
        m.each(f"let {name}{m.k} = {' + '.join(stages)}")
        m.renamings.append(lambda found: re.sub(r"_stage\d", "", found))
    for number, arrow in enumerate(m.arrows):
        _write_arrow(m, arrow, number)
    for move in m.moves:
        m.each(*(f"{move.when}: {a} -> {b} with probability {move.probability}" for a, b in _routes(m, move)))
    for count in m.counts:
        makers = [one for one in (*m.arrows, *m.moves) if (one.source, one.target) in count.routes]
        routes = list(dict.fromkeys(f"{a} -> {b}" for one in makers for a, b in _routes(m, one)))
        if m.written_out and "[k]" not in count.name:
            m.say(
                f"count {count.name} = {', '.join(one for route in routes for one in m.members(route))}{count.clause}"
            )
        else:
            m.each(f"count {count.name} = {', '.join(routes)}{count.clause}")
