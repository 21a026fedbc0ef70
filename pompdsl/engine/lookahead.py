"""Particle filters that can say, at any observation, what they expect of the next ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np

from pompdsl.codegen.compiled import kernel
from pompdsl.engine.block_swarm import BlockSwarm
from pompdsl.engine.coupled import CoupledRun
from pompdsl.engine.run import Run, aligned, check_memory
from pompdsl.engine.swarm import Swarm
from pompdsl.kernels import layout
from pompdsl.kernels.layout import BLOCK, address_of

MEASURES = ("dmeasure", "rmeasure")  # what their runs need


class _Looking:
    done: int
    particles: int
    _pool: Executor | None
    _check: Callable[[], None]

    def _prepare(
        self, runs: Sequence[Run], job: layout.Record, horizon: int, calls: Sequence[Callable[..., int]]
    ) -> None:
        """There is a call for each thread."""
        self._plan, self._lanes, self._calls = runs[0].plan, job.width, calls
        shape = (horizon, len(runs), self._plan.columns, job.blocks, BLOCK)
        what = f"{self.particles:,} particles at {horizon:,} horizons"
        check_memory(24 * float(np.prod(shape, dtype=float)), what, "Ask for fewer.")
        self._drawn = aligned(*shape)
        for run in runs:
            run.plan.keeps_gaps = True

    def look(self, *, weighs: bool, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Simulated observations, as horizons by units by observations by particles, and the data's log densities.

        A particle that was lost on the way gives NaN, and the densities are those of the rest. They are
        meaningless unless it `weighs`. The next call may reuse the memory of the draws.
        With a `stride`, only one in so many blocks of the resampled particles goes on.
        """
        drawn, threads = self._drawn[: self._plan.intervals - self.done], len(self._calls)
        totals, blocks = np.full(drawn.shape[:-1], -np.inf), range(0, drawn.shape[-2], stride)

        def share(k: int) -> None:
            alone = np.full(self._plan.width, np.nan)
            addresses = tuple(map(address_of, (drawn, totals, alone)))
            for b in blocks[k::threads]:
                self._calls[k](self.done, len(drawn), b, *addresses, weighs)

        others = [self._pool.submit(share, k) for k in range(1, threads)] if self._pool else []
        share(0)
        for other in others:
            other.result()
        self._check()
        count = self._lanes * (len(blocks) - 1) + min(self._lanes, self.particles - blocks[-1] * self._lanes)
        kept = drawn[..., ::stride, : self._lanes].reshape(*drawn.shape[:3], -1)[..., :count]
        living = count - np.isnan(kept).sum(axis=-1) if np.isnan(kept.min()) else np.array(count)
        return kept, np.logaddexp.reduce(totals, axis=-1) - np.log(np.maximum(living, 1))


class Lookout(Swarm, _Looking):  # type: ignore[misc]
    """It looks at most `horizon` observations ahead, and counts as one unit."""

    def __init__(
        self, run: Run, particles: int, seed: int, horizon: int, threads: int, drops_faults: bool
    ) -> None:
        super().__init__(run, particles, seed, threads=threads, drops_faults=drops_faults)
        look = partial(kernel("lookahead.look_ahead", "i" * 10), self._job.address, run.plan.address)
        self._prepare([run], self._job, horizon, [partial(look, each.address) for each in self._workspaces])

    def unit_ess(self) -> np.ndarray:
        return self.ess[None]


class BlockLookout(BlockSwarm, _Looking):  # type: ignore[misc]
    def __init__(
        self,
        run: CoupledRun,
        particles: int,
        seed: int,
        horizon: int,
        threads: int,
        drops_faults: bool,
        size: int,
    ) -> None:
        super().__init__(run, particles, seed, size, threads=threads, drops_faults=drops_faults)
        look = kernel("lookahead.look_together", "i" * 8)
        self._prepare(run.runs, self._jobs[0], horizon, [partial(look, crew.address) for crew in self._crews])

    def unit_ess(self) -> np.ndarray:
        return self.ess.repeat(self.group_size, axis=0)[: len(self._jobs)]
