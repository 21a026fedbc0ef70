"""The ancestral lines of a filter's last particles, in memory that does not grow as particles times times.

Particles with no descendants are pruned (Jacob, Murray and Rubenthaler 2015). Where the data say so little that
few die out, the older generations are forgotten, and found again by running the same filter up to them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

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

    rows: np.ndarray  # of the states, by lines, by times
    ancestors: np.ndarray  # lines by times
    swarm: Swarm


def _steps(swarm: Swarm, sizes: Sequence[int]) -> Iterator[np.ndarray]:
    """The parents in each interval. It ends early if every particle fails."""
    for size in sizes:
        resampled = swarm.resize(size) if size != swarm.particles else None
        swarm.step()
        if swarm.ess[swarm.done - 1] == 0:
            return
        yield swarm.ancestors() if resampled is None else resampled[swarm.ancestors()]


def draw_lines(
    open_swarm: Callable[[], Swarm],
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
    count *= bool(swarm.ess[len(sizes) - 1])
    rows = np.empty((swarm.run.state_rows, count, len(kept)))
    ancestors = np.empty((count, len(kept)), np.int32)
    if not count:
        return Lines(rows, ancestors, swarm)
    chosen = random.choice(swarm.particles, count, p=swarm.weights())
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
    return Lines(rows, ancestors, swarm)
