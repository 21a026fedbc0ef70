"""A particle filter's particles, and the calls that move them from one observation to the next."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pompdsl.codegen.compiled import kernel
from pompdsl.engine.faults import ModelFault, explain
from pompdsl.engine.run import Run, Workspace, aligned, blocks_for, check_memory, seeded_generators
from pompdsl.kernels import layout
from pompdsl.kernels.layout import BLOCK

# Draws and updates between two observations, below which waking a second thread costs more than it saves.
_WORK_FOR_A_THREAD = 60_000


@dataclass(frozen=True)
class RandomWalk:
    """IF2's perturbation, with an entry for each searched parameter. The kinds are those of `layout`."""

    names: tuple[str, ...]
    sd: np.ndarray
    at_start_only: np.ndarray
    kinds: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    groups: np.ndarray

    def with_still(self, count: int) -> RandomWalk:
        """In which the first so many do not move."""
        still = np.arange(len(self.names)) < count
        return replace(self, sd=np.where(still, 0.0, self.sd), at_start_only=still | self.at_start_only)


def aim_walk(job: layout.Record, run: Run, walk: RandomWalk) -> None:
    job.searched = len(walk.names)
    job.point(
        walk_sd=np.array(walk.sd, float),
        walk_at_start_only=np.array(walk.at_start_only, np.int64),
        scale_kind=np.array(walk.kinds, np.int64),
        scale_row=np.array([run.place(name) for name in walk.names], np.int64),
        scale_low=np.array(walk.lows, float),
        scale_high=np.array(walk.highs, float),
        scale_group=np.array(walk.groups, np.int64),
    )


def useful_threads(run: Run, particles: int, most: int) -> int:
    if most == 1:
        return 1
    terms, table = len(run.model.arrows) + len(run.model.noises) + 1, run.timetable
    work = particles * (terms * int(table.steps.sum()) / len(table.times) + 4)
    return max(1, min(most, int(work // _WORK_FOR_A_THREAD)))


def bytes_per_particle(run: Run, searched: int = 0) -> int:
    return 16 * (run.state_rows + searched + 1) + 8 * layout.GENERATOR_WORDS // BLOCK


class Swarm:
    """After `step`, the particles stand at an observation, weighed and not yet resampled.

    A fault raises `ModelFault`, unless `drops_faults`: then the particle gets weight zero and is counted.
    The number of threads never changes a result. Use it in a `with` block if it has more than one.
    """

    def __init__(
        self,
        run: Run,
        particles: int,
        seed: int,
        *,
        threads: int = 1,
        drops_faults: bool = False,
        keep_ancestors: bool = False,
        walk: RandomWalk | None = None,
    ) -> None:
        searched = len(walk.names) if walk else 0
        check_memory(particles * bytes_per_particle(run, searched), f"{particles:,} particles", "Use fewer.")
        self.run, self.done = run, 0
        self._random = np.random.default_rng(seed)
        blocks, intervals = blocks_for(particles), len(run.timetable.times)
        self.log_likelihood, self.ess, self.cooling = (
            np.zeros(intervals),
            np.zeros(intervals),
            np.ones(intervals),
        )
        self._job = job = layout.FilterRecord(
            width=BLOCK,
            rows=run.state_rows + searched,
            drops_faults=drops_faults,
            keep_ancestors=keep_ancestors,
        )
        self._make_room(particles)
        self._uniforms = self._random.random(intervals)
        job.point(
            uniforms=self._uniforms, log_likelihood=self.log_likelihood, ess=self.ess, cooling=self.cooling
        )
        if walk:
            aim_walk(job, run, walk)
        threads = useful_threads(run, particles, min(threads, blocks))
        self._workspaces = [Workspace(run) for _ in range(threads)]
        self._pool = ThreadPoolExecutor(threads - 1) if threads > 1 else None
        self._run_filter = kernel("filtering.run_filter", "iiiii")

    def _make_room(self, particles: int) -> None:
        job, blocks = self._job, blocks_for(particles)
        self.particles, job.particles, job.blocks = particles, particles, blocks
        self._states = aligned(2, blocks, job.rows, BLOCK)
        self._cumulative = aligned(2, blocks, BLOCK)
        self._peaks, self._squares = np.zeros(blocks), np.zeros(blocks)
        self._generators = seeded_generators(self._random, blocks)
        self._ancestors = np.zeros(blocks * BLOCK if job.keep_ancestors else 0, np.int64)
        job.point(
            states=self._states,
            cumulative=self._cumulative,
            block_peak=self._peaks,
            block_squares=self._squares,
            block_scale=np.zeros(blocks),
            block_offset=np.zeros(blocks + 1),
            generators=self._generators,
            ancestors=self._ancestors,
        )

    def resize(self, particles: int) -> np.ndarray:
        """Resample to another number of particles, of equal weight, and give their parents.

        The likelihood stays unbiased.
        """
        last, half = self.done - 1, (self.done - 1) & 1
        running, old = np.cumsum(self.weights()), self._states[half]
        places = (np.arange(particles) + self._random.random()) * (running[-1] / particles)
        parents = np.searchsorted(running, np.minimum(places, np.nextafter(running[-1], 0)), side="right")
        self._make_room(particles)
        block, lane = np.divmod(np.resize(parents, (self._job.blocks, BLOCK)), BLOCK)
        self._states[half] = old[block, :, lane].transpose(0, 2, 1)
        self._cumulative[half], self._squares[:] = np.arange(1, BLOCK + 1), BLOCK
        found = self.log_likelihood[last], self.ess[last]
        kernel("filtering.combine", "ii")(self._job.address, last)
        self.log_likelihood[last], self.ess[last] = found
        return parents

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool:
            self._pool.shutdown()

    def step(self, count: int = 1) -> None:
        """Filter the next observations."""
        last, addresses = self.done + count, (self._job.address, self.run.plan.address)
        if self._pool is None:
            self.done = self._run_filter(*addresses, self._workspaces[0].address, self.done, last)
            self._check()
        while self._pool and self.done < last:
            work, blocks, threads = (
                kernel("filtering.filter_blocks", "iiiiii"),
                self._job.blocks,
                len(self._workspaces),
            )
            shares = [
                (*addresses, workspace.address, self.done, blocks * k // threads, blocks * (k + 1) // threads)
                for k, workspace in enumerate(self._workspaces)
            ]
            others = [self._pool.submit(work, *share) for share in shares[1:]]
            work(*shares[0])
            for other in others:
                other.result()
            self._check()
            kernel("filtering.combine", "ii")(self._job.address, self.done)
            self.done += 1

    def finish(self) -> float:
        """Filter the remaining observations, and give the log likelihood of all."""
        self.step(len(self.ess) - self.done)
        return float(self.log_likelihood.sum())

    def _check(self) -> None:
        self.run.check_stop()
        if not self._job.drops_faults and (fault := self.first_fault()):
            raise fault

    @property
    def faults(self) -> int:
        return sum(workspace.faults for workspace in self._workspaces)

    def first_fault(self) -> ModelFault | None:
        return next(
            (explain(self.run, workspace) for workspace in self._workspaces if workspace.faults), None
        )

    def row(self, row: int) -> np.ndarray:
        """A copy of one row of the states, for every particle."""
        return self._states[(self.done - 1) & 1, :, row].flatten()[: self.particles]

    def rows(self) -> np.ndarray:
        """A copy of every row of the states, by particles."""
        blocks = self._states[(self.done - 1) & 1, :, : self.run.state_rows]
        return np.concatenate(blocks, axis=1)[:, : self.particles]

    def state(self, name: str) -> np.ndarray:
        return self.row(self.run.place(name))

    def alive(self) -> np.ndarray:
        return self.row(0) == layout.ALIVE

    def weights(self) -> np.ndarray:
        """They sum to 1. If every particle failed, they are equal."""
        if self.ess[self.done - 1] == 0:
            return np.full(self.particles, 1 / self.particles)
        within = np.diff(self._cumulative[(self.done - 1) & 1], axis=1, prepend=0.0)
        weights = (within * np.exp(self._peaks - self._peaks.max())[:, None]).ravel()[: self.particles]
        return weights / weights.sum()

    def ancestors(self) -> np.ndarray:
        """For each particle, which one at the observation before was its parent."""
        return self._ancestors[: self.particles].copy()

    def simulate_observations(self) -> np.ndarray:
        """A row for each observed quantity, drawn from each particle; `previous` then sees these draws.

        It is meant for times with no data, and needs a run with "rmeasure".
        """
        workspace, measure = self._workspaces[0], kernel("paths.measure", "iii")
        drawn = np.empty((len(workspace.measured), self._job.blocks, BLOCK))
        for b in range(self._job.blocks):
            workspace.record.point(states=self._states[(self.done - 1) & 1, b], generator=self._generators[b])
            workspace.record.size = min(
                BLOCK, -(-(self.particles - b * BLOCK) // layout.LANES) * layout.LANES
            )
            measure(self.run.plan.address, workspace.address, self.done - 1)
            drawn[:, b] = workspace.measured
        self._check()
        return np.where(self.alive(), drawn.reshape(len(drawn), -1)[:, : self.particles], np.nan)

    def walkers(self) -> np.ndarray:
        """The searched parameters on their estimation scales: a row for each, a column for each particle."""
        rows = self._states[(self.done - 1) & 1, :, self.run.state_rows :]
        return rows.transpose(1, 0, 2).reshape(rows.shape[1], -1)[:, : self.particles]

    def again(self, values: dict[str, float], seed: int) -> None:
        """Become what a new swarm would be at these values, at far less cost. They must keep the timetable."""
        self.run.values, self.run.numbers = values, self.run.numbers | values
        for workspace in self._workspaces:
            workspace.refresh()
        self._states[:] = 0
        self._rewind(seed)

    def restart(self, walkers: np.ndarray, seed: int) -> None:
        """Go back to the start, with these searched parameters and fresh random numbers."""
        padded = np.empty((len(walkers), self._job.blocks * BLOCK))
        padded[:, : self.particles], padded[:, self.particles :] = walkers, walkers[:, :1]
        self._states[0, :, self.run.state_rows :] = padded.reshape(len(walkers), -1, BLOCK).transpose(1, 0, 2)
        self._rewind(seed)

    def _rewind(self, seed: int) -> None:
        self._random = random = np.random.default_rng(seed)
        self._generators[:] = random.bit_generator.random_raw(self._generators.shape)
        self._uniforms[:] = random.random(len(self._uniforms))
        self.done = 0

    def resampled_walkers(self) -> np.ndarray:
        """The searched parameters after one more resampling. Only `restart` may follow."""
        inherit = kernel("filtering.inherit", "iiii")
        for b in range(self._job.blocks):
            inherit(self._job.address, self._workspaces[0].address, self.done, b)
        self.done += 1
        return self.walkers().copy()
