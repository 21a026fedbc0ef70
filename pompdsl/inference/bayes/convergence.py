"""Summaries of Markov chains, with ArviZ's rank-normalised R-hat and effective sample sizes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Mapping
from types import ModuleType

import numpy as np

from pompdsl.export.arviz_export import to_arviz
from pompdsl.export.tables import listing

GOOD_R_HAT, HIGHEST_R_HAT, FEWEST_EFFECTIVE = 1.01, 1.05, 400
_FEWEST_DRAWS = 8


def load_arviz() -> ModuleType:
    to_arviz({})  # explains it if ArviZ cannot start
    import arviz

    return arviz


def summarise(draws: np.ndarray) -> dict[str, float]:
    """Of one quantity's chains by draws. The diagnostics are NaN if it is constant or there are too few."""
    arviz, diagnostics = load_arviz(), dict.fromkeys(("ess_bulk", "ess_tail", "r_hat"), math.nan)
    with warnings.catch_warnings(action="ignore"):
        if draws.shape[1] >= _FEWEST_DRAWS and np.isfinite(draws).all() and np.ptp(draws) > 0:
            # ArviZ wants two chains for R-hat, which the halves of a single one can supply.
            compared = draws if len(draws) > 1 else draws[:, draws.shape[1] % 2 :].reshape(2, -1)
            diagnostics = {
                "ess_bulk": float(arviz.ess(draws, method="bulk")),
                "ess_tail": float(arviz.ess(draws, method="tail", prob=(0.05, 0.95))),
                "r_hat": float(arviz.rhat(compared)),
            }
        lower, median, upper = np.quantile(draws, (0.025, 0.5, 0.975)).tolist()
        moments = {"mean": float(draws.mean()), "sd": float(draws.std(ddof=1))}
    return moments | {"lower": lower, "median": median, "upper": upper} | diagnostics


def shortage(rows: Collection[Mapping[str, float]]) -> float:
    """About how many times their draws the chains need, to reach a good R-hat and enough effective draws."""
    needs = [
        [
            (row["r_hat"] - 1) / (GOOD_R_HAT - 1),
            FEWEST_EFFECTIVE / row["ess_bulk"],
            FEWEST_EFFECTIVE / row["ess_tail"],
        ]
        for row in rows
    ]
    return float(np.nan_to_num(needs, nan=math.inf, posinf=math.inf).max())


def convergence_warnings(summary: Mapping[str, Mapping[str, float]], draws: int) -> list[str]:
    """`summary` has the estimated parameters."""
    if any(math.isnan(row["r_hat"]) for row in summary.values()):
        return ["The chains are too short, or never moved, so they say nothing about the posterior."]
    found = []
    apart = [f"{name} ({row['r_hat']:.2f})" for name, row in summary.items() if row["r_hat"] > HIGHEST_R_HAT]
    if apart:
        found.append(
            f"The chains disagree: R-hat is above {HIGHEST_R_HAT} for {listing(apart)}, so this is not "
            "yet the posterior. Use more warm-up and draws; if it stays, the traces may show several modes."
        )
    sizes = {name: min(row["ess_bulk"], row["ess_tail"]) for name, row in summary.items()}
    scarce = [f"{name} ({size:.0f})" for name, size in sizes.items() if size < FEWEST_EFFECTIVE]
    if scarce:
        needed = 1000 * math.ceil(1.2 * draws * FEWEST_EFFECTIVE / min(sizes.values()) / 1000)
        found.append(
            f"The effective sample size (ESS) is below {FEWEST_EFFECTIVE} for {listing(scarce)}, so the "
            f"intervals are rough. Use about {needed:,} draws; with a store, the chains are extended."
        )
    unsettled = [f"{name} ({row['r_hat']:.3f})" for name, row in summary.items() if row["r_hat"] > GOOD_R_HAT]
    if unsettled and not found:
        found.append(
            f"R-hat is above {GOOD_R_HAT} for {listing(unsettled)}, so the intervals are rough. Use about "
            f"{2 * draws:,} draws; with a store, the chains are extended."
        )
    return found
