"""Calling single kernels, and functions on lanes, from Python."""

import ctypes
import functools

import numpy as np
from scipy import stats

from pompdsl.codegen import machine
from pompdsl.engine.run import aligned, seeded_generators
from pompdsl.kernels import layout
from pompdsl.kernels.layout import BLOCK

FALSE_ALARM = 1e-6  # for each test of a distribution


def run_kernel(name, *arguments, size=None, seed=0, used=BLOCK, paired=False):
    """Call `name(block, out, *arguments)` block by block. A float stays one; anything else becomes a row."""
    scalars = [isinstance(argument, float) for argument in arguments]
    function = machine.kernel(name, "ii" + "".join("f" if scalar else "i" for scalar in scalars))
    size = size or max(np.size(argument) for argument in arguments)
    blocks = -(-size // used)

    def rows(values):
        table = aligned(blocks, BLOCK)
        table[:, :used] = np.resize(values, (blocks, used))
        return table

    given = [
        argument if scalar else rows(argument) for argument, scalar in zip(arguments, scalars, strict=True)
    ]
    out, block = rows(np.nan), layout.BlockRecord(size=used, paired=paired)
    generator = seeded_generators(np.random.default_rng(seed), 1)
    block.point(
        generator=generator, spare=aligned(layout.SAMPLER_ROWS, BLOCK), pending=np.zeros(BLOCK, np.int64)
    )
    block.point(set_aside=generator.copy())
    for b in range(blocks):
        places = [
            value if scalar else value[b].ctypes.data for value, scalar in zip(given, scalars, strict=True)
        ]
        function(block.address, out[b].ctypes.data, *places)
    return out[:, :used].ravel()[:size]


@functools.cache
def on_arrays(function, arity=1):
    """A function on lanes as one on numpy arrays."""
    from pompdsl.kernels.memory import Row

    def unary(out: Row, x: Row, y: Row, size: int) -> None:
        for i in range(0, size, layout.LANES):
            out[i] = function(x[i])

    def binary(out: Row, x: Row, y: Row, size: int) -> None:
        for i in range(0, size, layout.LANES):
            out[i] = function(x[i], y[i])

    address = machine.load(f"test_{function.__name__}", lambda: unary if arity == 1 else binary)
    compiled = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)(address)

    def call(x, y=0.0):
        x, y = (np.append(part, np.ones(layout.LANES)) for part in np.broadcast_arrays(x, y))
        out = np.empty(len(x))
        compiled(out.ctypes.data, x.ctypes.data, y.ctypes.data, len(x) - layout.LANES)
        return out[: -layout.LANES]

    return call


def assert_follows(draws, distribution):
    """A chi-square test on cells of equal probability, with extra cells far out in both tails."""
    levels = np.concatenate([[1e-4, 1e-3], np.linspace(0.01, 0.99, 50), [1 - 1e-3, 1 - 1e-4]])
    edges = np.unique(distribution.ppf(levels))
    expected = np.diff(distribution.cdf(edges), prepend=0, append=1) * len(draws)
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert not np.isnan(draws).any()
    small = expected < 5
    assert observed[small].sum() <= stats.poisson.isf(FALSE_ALARM, expected[small].sum() + 1e-12)
    statistic = ((observed - expected)[~small] ** 2 / expected[~small]).sum()
    assert statistic <= stats.chi2.isf(FALSE_ALARM, (~small).sum())
