"""The likelihood of units that are filtered together, in blocks."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pompdsl.engine.block_swarm import swarm_bytes
from pompdsl.engine.run import check_memory
from pompdsl.export.tables import listing
from pompdsl.inference.core.likelihood import Estimate, believable, log_mean_exp
from pompdsl.inference.filtering import filter_warnings
from pompdsl.inference.filtering.block_filter import block_task
from pompdsl.inference.filtering.filter_result import FilterResult, series_result
from pompdsl.inference.filtering.panel_filter import SUMMARIES, PanelFilterResult, combined, summed_bias
from pompdsl.language.panels.units import with_unit
from pompdsl.model.model import model_of
from pompdsl.model.panel import Panel
from pompdsl.runs.runner import Runner
from pompdsl.runs.seeds import derive_seed

APPROXIMATE = (
    "The block filter's likelihood is approximate: it ignores the dependence between blocks, and more particles do "
    "not remove that bias. Larger blocks (--block-size) reduce it, and need more particles."
)


def filter_blocks(
    runner: Runner,
    panel: Panel,
    values: dict[str, float],
    particles: int,
    reps: int,
    size: int,
    *,
    means: bool,
) -> PanelFilterResult:
    """Each block's replicates are combined alone, as each unit's are in a panel."""
    labels, exact, at_once = panel.labels, panel.is_deterministic, min(reps, runner.threads)
    rows = panel.compiled.program().generated.storage.size("states")
    what = f"{at_once} filter(s) of {particles:,} particles in {len(labels):,} units at once"
    check_memory(at_once * swarm_bytes(len(labels), rows, particles), what, "Use fewer particles or threads.")
    common = {"values": values, "particles": particles, "block_size": size, "means": means}
    tasks = [common | {"seed": derive_seed(runner.seed, "pfilter", rep)} for rep in range(reps)]
    outcomes = runner.map(block_task, tasks, "Filtering")
    conditional, ess = (np.stack([each[key] for each in outcomes], axis=1) for key in ("conditional", "ess"))
    blocks = [labels[first : first + size] for first in range(0, len(labels), size)]
    estimates = [
        Estimate.of_filters(values, *parts, 0 if exact else particles, runner.seed)
        for parts in zip(conditional, ess, strict=True)
    ]
    own, units = panel.by_unit(values), {}
    for block, estimate, *arrays in zip(blocks, estimates, conditional, ess, strict=True):
        for label in block:
            whole = series_result(panel.unit(label), replace(estimate, values=own[label]), *arrays)
            units[label] = _share(whole, len(block))
    if means:
        table = np.ma.masked_invalid([each["filtered"] for each in outcomes]).mean(axis=0).filled(np.nan)
        for label, states in zip(labels, table, strict=True):
            by_name = dict(zip(sorted(panel.state_names), states, strict=True))
            units[label] = replace(units[label], filtered_mean={n: by_name[n] for n in panel.state_names})
    se = 0.0 if exact else _jackknife_se(conditional.sum(axis=2))
    approximate = panel.is_coupled and len(blocks) > 1 and not exact
    warnings = _doubts(panel, blocks, estimates, conditional, ess)
    if not warnings and se is not None:
        se = se if exact else believable(se, math.hypot(*(each.expected_se for each in estimates)))
        warnings = summed_bias([each.se for each in estimates]) if len(blocks) > 1 else []
    return PanelFilterResult(
        model=model_of(panel),
        seed=runner.seed,
        warnings=(*[APPROXIMATE] * approximate, *warnings),
        se=se,
        reliable=se is not None and not warnings,
        method="exact" if exact else "block" if len(blocks) > 1 else "particle",
        params=panel.parameters_of(values),
        constants=panel.constants_of(values),
        block_size=size,
        approximate=approximate,
        **combined(panel, units),
    )


def of_joined(panel: Panel, whole: FilterResult) -> PanelFilterResult:
    """From the result of `panel.joined()`, which is one block."""
    values, units = panel.values(), {}
    for label, own in panel.by_unit(values).items():
        system = panel.unit(label)
        summaries = {
            key: {name: found[with_unit(name, label)] for name in panel.state_names}
            for key in SUMMARIES
            if (found := getattr(whole, key))
        }
        units[label] = replace(
            _share(whole, len(panel.labels)),
            model=model_of(system),
            params=system.parameters_of(own),
            constants=system.constants_of(own),
            **summaries,  # type: ignore[arg-type]
        )
    same = ("seed", "warnings", "se", "reliable", "precision", "precision_reached", "method")
    return PanelFilterResult(
        model=model_of(panel),
        params=panel.parameters_of(values),
        constants=panel.constants_of(values),
        block_size=len(panel.labels),
        approximate=False,
        **{key: getattr(whole, key) for key in same},
        **combined(panel, units),
    )


def _share(block: FilterResult, size: int) -> FilterResult:
    return replace(
        block,
        loglik=block.loglik / size,
        se=block.se and block.se / size,
        replicates=block.replicates / size,
        conditional_loglik=block.conditional_loglik / size,
        method="block",
        _conditional_by_replicate=block._conditional_by_replicate / size,
    )


def _jackknife_se(totals: np.ndarray) -> float | None:
    """`totals` is blocks by replicates. A whole replicate is left out at a time, since its blocks are dependent."""
    reps = totals.shape[1]
    if (np.isfinite(totals).sum(axis=1) < 2).any():
        return None
    others = [log_mean_exp(np.delete(totals, rep, axis=1), axis=1).sum() for rep in range(reps)]
    return float((reps - 1) / math.sqrt(reps) * np.std(others, ddof=1))


def _doubts(
    panel: Panel,
    blocks: list[tuple[str, ...]],
    estimates: list[Estimate],
    conditional: np.ndarray,
    ess: np.ndarray,
) -> list[str]:
    """The arrays are blocks by replicates by times."""
    names = [" to ".join(dict.fromkeys([block[0], block[-1]])) for block in blocks]
    if not ess.all():
        time, block = np.argwhere((ess == 0).any(axis=1).T)[0]
        failed = int((ess == 0).any(axis=(0, 2)).sum())
        return [
            f"In {failed} of {ess.shape[1]} replicates some block's likelihood is zero, first at "
            f"{panel.axis.text(panel.times[time])} in {panel.index} {names[block]}, where no particle can produce "
            "the data. Try other parameters, more particles or a wider distribution for the observation."
        ]
    noisy = sorted(
        (k for k, each in enumerate(estimates) if each.particles and each.is_noisy),
        key=lambda k: -estimates[k].variance,
    )
    if not noisy:
        return []
    worst = noisy[0]
    found = filter_warnings.reliability(
        panel.unit(blocks[worst][0]), estimates[worst], conditional[worst], ess[worst]
    )
    told = [f"In {panel.index} {names[worst]}: {text}" for text in found]
    return told + [f"The filters are too noisy in {listing([names[k] for k in noisy[1:]], 20)} too."] * (
        len(noisy) > 1
    )
