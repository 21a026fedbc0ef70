"""Compartments that are joined by arrows."""

from __future__ import annotations

from pompdsl.language.model import Arrow, Move, ResolvedModel


def joined_groups(model: ResolvedModel) -> dict[str, str]:
    """For each state, one state that stands for all those with which it exchanges individuals."""
    neighbours: dict[str, list[str]] = {state.name: [] for state in model.states}
    flows: tuple[Arrow | Move, ...] = (*model.arrows, *model.moves)
    for flow in flows:
        if flow.source and flow.target:
            neighbours[flow.source].append(flow.target)
            neighbours[flow.target].append(flow.source)
    groups: dict[str, str] = {}
    for first in neighbours:
        pending = [first]
        while pending:
            if (name := pending.pop()) not in groups:
                groups[name] = first
                pending += neighbours[name]
    return groups
