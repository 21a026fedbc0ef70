"""The ancestral lines of a filter's last particles, in memory that does not grow as particles times times.

Particles with no descendants are pruned (Jacob, Murray and Rubenthaler 2015). Where the data say so little that
few die out, the older generations are forgotten, and found again by running the same filter up to them.
Coupled units are taken as one population, in which each unit's particles have their parents among themselves.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pompdsl.engine.block_swarm import BlockSwarm
from pompdsl.engine.swarm import Swarm

_UNPRUNED_BYTES, _MOST_BYTES, _FEWEST_GENERATIONS = 8e6, 6e7, 16


@dataclass
class _Generation:
    rows: np.ndarray
    parents: np.ndarray  # places in the generation before

    @property
    def size(self) -> int:
        return self.rows.nbytes + self.parents.nbytes


class _Tree:
    """The newest generation is whole, and the parents of the oldest are numbered as in the filter."""

    def __init__(self) -> None:
        self._generations: list[_Generation] = []
        self._size = self._newest = self._pruned_size = self._pruned = 0

    @property
    def is_full(self) -> bool:
        return self._pruned_size > _MOST_BYTES and self._pruned_size > _FEWEST_GENERATIONS * self._newest

    def add(self, rows: np.ndarray, parents: np.ndarray) -> None:
        self._generations.append(_Generation(rows, parents))
        self._newest = self._generations[-1].size
        self._size += self._newest
        if self._size > max(_UNPRUNED_BYTES, 1.5 * self._pruned_size):
            self._prune()

    def _prune(self) -> None:
        for k in range(len(self._generations) - 2, -1, -1):
            elder, younger = self._generations[k : k + 2]
            fertile = np.zeros(len(elder.parents), bool)
            fertile[younger.parents] = True
            if k < self._pruned and fertile.all():
                break
            kept, before = np.flatnonzero(fertile), elder.size
            younger.parents = (np.cumsum(fertile) - 1)[younger.parents]
            elder.rows, elder.parents = elder.rows.take(kept, axis=1), elder.parents[kept]
            self._size -= before - elder.size
        self._pruned, self._pruned_size = len(self._generations), self._size

    def trace(self, chosen: np.ndarray, rows: np.ndarray, ancestors: np.ndarray) -> np.ndarray:
        """Fill in the lines of these of the newest particles, and give their parents before the oldest."""
        for k in reversed(range(len(self._generations))):
            generation = self._generations.pop()
            rows[..., k], ancestors[:, k] = generation.rows[:, chosen], chosen
            chosen = generation.parents[chosen]
        return chosen


@dataclass(frozen=True)
class Lines:
    """There are none if the filter failed. Two lines have met wherever their `ancestors` are equal."""

    rows: np.ndarray  # units by rows of the states by lines by times
    ancestors: np.ndarray  # units by lines by times
    swarm: Swarm | BlockSwarm


def _steps(swarm: Swarm | BlockSwarm, sizes: Sequence[int]) -> Iterator[np.ndarray]:
    """The parents in each interval. It ends early if every particle fails."""
    for size in sizes:
        resampled = swarm.resize(size) if isinstance(swarm, Swarm) and size != swarm.particles else None
        swarm.step()
        if not swarm.ess[..., swarm.done - 1].all():
            return
        yield swarm.ancestors() if resampled is None else resampled[swarm.ancestors()]


def _choose(swarm: Swarm | BlockSwarm, count: int, random: np.random.Generator) -> np.ndarray:
    """Units by lines. The units of a block share their choices."""
    running = np.cumsum(np.atleast_2d(swarm.weights()), axis=1)
    size = swarm.group_size if isinstance(swarm, BlockSwarm) else 1
    uniforms = random.random((count, len(running)))
    return np.array(
        [
            unit * swarm.particles + np.searchsorted(sums / sums[-1], uniforms[:, unit // size], side="right")
            for unit, sums in enumerate(running)
        ]
    )


def draw_lines(
    open_swarm: Callable[[], Swarm | BlockSwarm],
    sizes: Sequence[int],
    kept: range,
    count: int,
    random: np.random.Generator,
    advance: Callable[[float], None],
) -> Lines:
    """Lines at the `kept` times, drawn by their last weights. Fewer lines are the first of more.

    `open_swarm` must give the same filter each time, keeping ancestors. `sizes` has each interval's particles.
    """
    tree, bounds, origins = _Tree(), [kept.start], None
    with open_swarm() as swarm:
        for now, parents in enumerate(_steps(swarm, sizes)):
            if now in kept:
                if tree.is_full:
                    tree, bounds = _Tree(), [*bounds, now]
                tree.add(swarm.rows(), parents)
            elif now >= kept.stop:
                origins = parents if origins is None else origins[parents]
            advance(1 / len(sizes))
    count *= bool(swarm.ess[..., len(sizes) - 1].all())
    chosen, height = _choose(swarm, count, random), len(swarm.rows())
    shape, chosen = (*chosen.shape, len(kept)), chosen.ravel()
    rows, ancestors = np.empty((height, len(chosen), len(kept))), np.empty((len(chosen), len(kept)), np.int32)
    lines = Lines(rows.reshape(height, *shape).swapaxes(0, 1), ancestors.reshape(shape), swarm)
    if not count:
        return lines
    chosen = chosen if origins is None else origins[chosen]
    for first, stop in reversed(list(pairwise([*bounds, kept.stop]))):
        if stop < kept.stop:
            tree = _Tree()
            with open_swarm() as again:
                for now, parents in enumerate(_steps(again, sizes[:stop])):
                    if now >= first:
                        tree.add(again.rows(), parents)
        part = slice(first - kept.start, stop - kept.start)
        chosen = tree.trace(chosen, rows[..., part], ancestors[:, part])
    return lines
