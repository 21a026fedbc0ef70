"""The particles of coupled units: their block filter, and their paths where there is nothing to filter."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import numpy as np

from pompdsl.codegen.compiled import kernel
from pompdsl.engine.coupled import CoupledRun, Crew
from pompdsl.engine.faults import ModelFault
from pompdsl.engine.run import aligned, blocks_for, check_memory
from pompdsl.engine.swarm import RandomWalk, aim_walk, useful_threads
from pompdsl.kernels import layout
from pompdsl.kernels.layout import BLOCK, LANES

_PULL = 0.1  # the share of the gap between the groups' common parameters that each resampling closes


def _even_width(particles: int) -> int:
    """The particles in a block, such that two threads get equal shares. Threads must not decide it."""
    blocks = blocks_for(particles)
    blocks += blocks % 2 if blocks > 1 else 0
    return -(-particles // (blocks * LANES)) * LANES


def swarm_bytes(units: int, rows: int, particles: int) -> int:
    blocks = -(-particles // _even_width(particles))
    return 8 * units * blocks * (2 * (rows + 1) * BLOCK + layout.GENERATOR_WORDS)


class BlockSwarm:
    """As `Swarm`, but each group of `group_size` consecutive units is weighed and resampled alone.

    `log_likelihood` and `ess` have a row for each group. `walks` has one for each unit, and the first `common`
    parameters of each are those that the units share.
    """

    def __init__(
        self,
        run: CoupledRun,
        particles: int,
        seed: int,
        group_size: int = 1,
        *,
        threads: int = 1,
        drops_faults: bool = False,
        keep_ancestors: bool = False,
        walks: Sequence[RandomWalk] = (),
        common: int = 0,
    ) -> None:
        count, intervals = len(run.runs), len(run.first.timetable.times)
        rows = run.first.state_rows + max((len(walk.names) for walk in walks), default=0)
        what = f"{particles:,} particles in each of {count:,} units"
        check_memory(swarm_bytes(count, rows, particles), what, "Use fewer.")
        self.run, self.particles, self.group_size = run, particles, min(group_size, count)
        self._width, self._drops_faults = _even_width(particles), drops_faults
        self._blocks = blocks = -(-particles // self._width)
        groups = -(-count // self.group_size)
        self.log_likelihood, self.ess = np.zeros((2, groups, intervals))
        self.cooling, self._uniforms = np.ones(intervals), np.zeros((groups, 2, intervals))
        self._states = aligned(count, 2, blocks, rows, BLOCK)
        self._cumulative = aligned(groups, 2, blocks, BLOCK)
        self._generators = aligned(count, blocks, layout.GENERATOR_WORDS, dtype=np.uint64)
        self._by_block, self._shifts = np.zeros((groups, 4, blocks + 1)), np.zeros((groups, common))
        self._ancestors = np.zeros((count, blocks * keep_ancestors, BLOCK), np.int64)
        self._jobs = [self._job(u, walks[u] if walks else None, common) for u in range(count)]
        threads = useful_threads(run.first, count * particles, min(threads, blocks))
        self._crews = [Crew(run, self._states[0].size) for _ in range(threads)]
        filters, sums = np.array([job.address for job in self._jobs]), np.zeros((groups, blocks, common))
        for crew in self._crews:
            crew.record.group_size, crew.record.common, crew.record.pull = self.group_size, common, _PULL
            crew.record.point(filters=filters, walker_sums=sums, shifts=self._shifts)
        cuts = [round(particles * k / (threads * self._width)) for k in range(threads)]
        self._shares = list(itertools.pairwise([*cuts, blocks]))
        self._pool = ThreadPoolExecutor(threads - 1) if threads > 1 else None
        self._seed(seed)

    def _job(self, unit: int, walk: RandomWalk | None, common: int) -> layout.Record:
        """The units of a group share its weights."""
        group, member = divmod(unit, self.group_size)
        job: layout.Record = layout.FilterRecord(
            particles=self.particles,
            blocks=self._blocks,
            width=self._width,
            rows=self._states.shape[3],
            drops_faults=self._drops_faults,
            keep_ancestors=bool(self._ancestors.size),
            turning=len(self.ess) > 1,
        )
        peaks, squares, scales, offsets = self._by_block[group]
        job.point(
            states=self._states[unit],
            generators=self._generators[unit],
            cumulative=self._cumulative[group],
            block_peak=peaks,
            block_squares=squares,
            block_scale=scales,
            block_offset=offsets,
            uniforms=self._uniforms[group, 0],
            turns=self._uniforms[group, 1],
            log_likelihood=self.log_likelihood[group],
            ess=self.ess[group],
            cooling=self.cooling,
            ancestors=self._ancestors[unit],
        )
        if walk:
            aim_walk(job, self.run.runs[unit], walk.with_still(common if member else 0))
        return job

    def _seed(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        self._generators[:] = random.bit_generator.random_raw(self._generators.shape)
        self._uniforms[:] = random.random(self._uniforms.shape)
        self.done = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool:
            self._pool.shutdown()

    def step(self, count: int = 1) -> None:
        """Filter the next observations."""
        last, first = self.done + count, self._crews[0].address
        if self._pool is None:
            self.done = kernel("coupled.run_filter", "iii")(first, self.done, last)
            self._check()
        while self._pool and self.done < last:
            work = kernel("coupled.filter_blocks", "iiii")
            others = [
                self._pool.submit(work, crew.address, self.done, *share)
                for crew, share in zip(self._crews[1:], self._shares[1:], strict=True)
            ]
            work(first, self.done, *self._shares[0])
            for other in others:
                other.result()
            self._check()
            kernel("coupled.combine_groups", "ii")(first, self.done)
            self.done += 1

    def _check(self) -> None:
        self.run.check_stop()
        if not self._drops_faults and (fault := self.first_fault()):
            raise fault

    @property
    def faults(self) -> int:
        return sum(crew.lender.faults for crew in self._crews)

    def first_fault(self) -> ModelFault | None:
        if not (faulty := [crew.lender for crew in self._crews if crew.lender.faults]):
            return None
        return self.run.explain(faulty[0])

    def _by_particle(self, blocks: np.ndarray) -> np.ndarray:
        """With its last two axes, of blocks and lanes, as one."""
        return blocks[..., : self._width].reshape(*blocks.shape[:-2], -1)[..., : self.particles]

    def row(self, row: int) -> np.ndarray:
        """One row of the states, as units by particles."""
        return self._by_particle(self._states[:, (self.done - 1) & 1, :, row])

    def rows(self) -> np.ndarray:
        """A copy of every row of the states, by the first unit's particles, then the second's, and so on."""
        rows = np.array([self.row(row) for row in range(self.run.first.state_rows)])
        return rows.reshape(len(rows), -1)

    def ancestors(self) -> np.ndarray:
        """For each particle in `rows`, which one at the observation before was its parent."""
        block, lane = np.divmod(self._by_particle(self._ancestors), BLOCK)
        return (block * self._width + lane + self.particles * np.arange(len(block))[:, None]).ravel()

    def weights(self) -> np.ndarray:
        """Units by particles. Each unit's sum to 1, and are equal if all its particles failed."""
        within = np.diff(self._cumulative[:, (self.done - 1) & 1], axis=-1, prepend=0.0)
        weights = self._by_particle(within * self._by_block[:, 2, :-1, None])
        weights[self.ess[:, self.done - 1] == 0] = 1.0
        weights /= weights.sum(axis=1, keepdims=True)
        return weights.repeat(self.group_size, axis=0)[: len(self._jobs)]

    def mean_walkers(self) -> np.ndarray:
        """The weighted mean of each unit's searched parameters, on their estimation scales."""
        weights, rows = self.weights(), range(self.run.first.state_rows, self._states.shape[3])
        return np.column_stack([(self.row(row) * weights).sum(axis=1) for row in rows])

    def start_at(self, walkers: np.ndarray) -> None:
        """Put every particle of each unit at that unit's row of searched parameters."""
        self._states[:, 0, :, self.run.first.state_rows :] = walkers[:, None, :, None]

    def restart(self, seed: int) -> None:
        """Go back to the start, with the searched parameters resampled once more, and fresh random numbers."""
        first, half = self.run.first.state_rows, self.done & 1
        for b in range(self._blocks if self.done else 0):
            kernel("coupled.resample_block", "iii")(self._crews[0].address, self.done, b)
        if half:
            self._states[:, 0, :, first:] = self._states[:, 1, :, first:]
        self._states[:, :, :, :first] = 0.0
        self._seed(seed)

    def weigh_paths(self, tables: Sequence[Mapping[str, np.ndarray]]) -> np.ndarray:
        """Each particle's log density of all the data, with no resampling. There must be only one block of them.

        Each unit has a table with its particles' parameters, which needs a `varying` run.
        """
        crew, total, weigh = self._crews[0], np.zeros(self.particles), kernel("paths.weigh", "iii")
        for workspace, table in zip(crew.workspaces, tables, strict=True):
            workspace.set_parameters(table, slice(None))
        kernel("coupled.resample_block", "iii")(crew.address, 0, 0)
        kernel("coupled.initialise_together", "ii")(crew.address, 0)
        for interval, time in enumerate(self.run.first.timetable.times):
            kernel("coupled.advance_together", "ii")(crew.address, interval)
            for workspace in crew.workspaces:
                workspace.record.t = workspace.record.end = time
            kernel("links.exchange", "ii")(crew.address, layout.FOR_DMEASURE)
            for run, workspace in zip(self.run.runs, crew.workspaces, strict=True):
                weigh(run.plan.address, workspace.address, interval)
                total += workspace.log_weight[: self.particles]
            self._check()
        return total

    def simulate_the_rest(self, rows: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Resample, and go on unobserved. It needs a run with "rmeasure".

        Gives these rows of the states and then the observations, by units, particles and times. A particle that
        has stopped in any unit is NaN in all, and the second array is false for it.
        """
        crew, filtered, intervals = self._crews[0], self.done, len(self.cooling)
        measured = aligned(len(self._jobs), len(crew.lender.measured), BLOCK)
        for workspace, own in zip(crew.workspaces, measured, strict=True):
            workspace.record.point(measured=own)
        paths = np.empty(
            (intervals - filtered, len(self._jobs), len(rows) + measured.shape[1], self.particles)
        )
        lasted, simulate = np.ones(self.particles, bool), kernel("coupled.simulate_block", "iiii")
        for b, first in enumerate(range(0, self.particles, self._width)):
            size = min(self._width, self.particles - first)
            states, alive = self._states[:, filtered & 1, b, :, :size], lasted[first : first + size]
            for interval, now in enumerate(paths[..., first : first + size], filtered):
                simulate(crew.address, interval, filtered, b)
                self._check()
                now[:, : len(rows)], now[:, len(rows) :] = states[:, rows], measured[..., :size]
                alive &= (states[:, 0] == layout.ALIVE).all(axis=0)
                now[..., ~alive] = np.nan
        return paths.transpose(2, 1, 3, 0), lasted
