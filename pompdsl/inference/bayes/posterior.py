"""The kept draws of some chains, and the result that they make."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pompdsl.export.arviz_export import InferenceData
from pompdsl.export.tables import text_table
from pompdsl.inference.bayes.convergence import convergence_warnings, shortage, summarise
from pompdsl.inference.bayes.kept_filters import LOO_MEANING, observed_rows
from pompdsl.inference.bayes.metropolis import STRETCH, Filters
from pompdsl.inference.core.likelihood import tally_faults
from pompdsl.inference.core.result import Result, frame_of
from pompdsl.inference.core.space import Space
from pompdsl.model.model import model_of
from pompdsl.plots import posterior as plots_posterior
from pompdsl.runs.runner import Outcome

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Stretch = Callable[
    [tuple[str, int], int, str], list[Outcome]
]  # moves the chains on: a stage, a length, a label

_MORE_DRAWS, MOST_DRAWS = 500, 20_000
_MOST_WORK, _MOST_BYTES = 5e10, 2e9  # the work is in particle-steps
_HOPELESS = 10  # times the most draws
_STICKY_SD = 2.0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PmcmcResult(Result):
    """`posterior` and `sample_stats` map names to chains by draws; `posterior_predictive` adds the times.

    `summary` gives, for each name in `posterior`, its mean, sd, lower (2.5%), median, upper (97.5%),
    ess_bulk, ess_tail and r_hat. `params` has the medians. `particles` is 0 for an exact likelihood, and
    `loglik_sd` is the spread of one filter's log likelihood near the mode. `converged` says that every
    estimated parameter has an R-hat under 1.01 and 400 effective draws.

    `paths` maps each state, count and `let` to chains by `path_draws` by times. `log_likelihood` is chains by
    draws by the times with data: the log density of each time's data given the earlier ones.
    """

    posterior: dict[str, np.ndarray]
    sample_stats: dict[str, np.ndarray]
    posterior_predictive: dict[str, np.ndarray]
    summary: dict[str, dict[str, float]]
    params: dict[str, float]
    constants: dict[str, float]
    estimated: tuple[str, ...]
    priors: dict[str, str]
    chains: int
    draws: int
    warmup: int
    particles: int
    loglik_sd: float
    converged: bool = False
    paths: dict[str, np.ndarray] = field(default_factory=dict)
    path_draws: tuple[int, ...] = ()
    log_likelihood: np.ndarray | None = None
    _allotted: bool = False

    @property
    def acceptance(self) -> float:
        return float(self.sample_stats["accepted"].mean())

    def to_frame(self) -> pd.DataFrame:
        """One row for each draw. Chains and draws are numbered from 0, as in ArviZ."""
        chain, draw = np.indices((self.chains, self.draws)).reshape(2, -1)
        named = self.params | {name: draws.ravel() for name, draws in self.posterior.items()} | self.constants
        stats = [(name, values.ravel()) for name, values in self.sample_stats.items()]
        return frame_of([("chain", chain), ("draw", draw)], named, stats)

    def plot(self) -> Figure:
        """Each chain's trace and histogram."""
        varying = {name: x for name, x in self.posterior.items() if name in self.estimated or np.ptp(x) > 0}
        return plots_posterior.chains(f"{self.model.name}: posterior", varying, self.summary)

    def to_inference_data(self) -> InferenceData:
        by_draw = ["chain", "draw"]
        groups = {
            "posterior": {name: (by_draw, draws) for name, draws in self.posterior.items()},
            "sample_stats": {name: (by_draw, values) for name, values in self.sample_stats.items()},
            "posterior_predictive": {
                name: ([*by_draw, "time"], drawn) for name, drawn in self.posterior_predictive.items()
            },
        }
        about = {key: getattr(self, key) for key in ("particles", "warmup", "priors", "params", "constants")}
        coords: dict[str, np.ndarray] = {}
        if self.paths:
            along, coords["path_draw"] = ["chain", "path_draw", "time"], np.array(self.path_draws)
            groups["paths"] = {name: (along, paths) for name, paths in self.paths.items()}
        if self.log_likelihood is not None:
            data, names = self._system.dataset, self.model.observation_names
            axis = "time" if len(seen := observed_rows(data)) == len(data.times) else "observed_time"
            groups["log_likelihood"] = {
                names[0] if len(names) == 1 else "observations": ([*by_draw, axis], self.log_likelihood)
            }
            coords[axis], about["log_likelihood_meaning"] = data.times[seen], LOO_MEANING
        return self._to_arviz(groups, coords, method="pmcmc", **about)

    def _listed(self) -> tuple[list[str], str]:
        """The rows to print, and a note on those left out."""
        return list(self.summary), ""

    def _describe(self) -> str:
        names, note = self._listed()
        rows = [
            (
                name,
                *(row[key] for key in ("mean", "sd", "lower", "median", "upper")),
                np.rint(min(row["ess_bulk"], row["ess_tail"])),
                None if np.isnan(row["r_hat"]) else f"{row['r_hat']:.3f}",
                self.priors.get(name, "derived"),
            )
            for name, row in zip(names, map(self.summary.__getitem__, names), strict=True)
        ]
        likelihood = (
            f"{'Up to ' * self._allotted}{self.particles:,} particles "
            f"(log likelihood sd {self.loglik_sd:.2f} near the mode)"
            if self.particles
            else "Exact likelihood"
        )
        return "\n".join(
            [
                f"Posterior of {self.model.name}: {self.chains} chain{'s' * (self.chains > 1)} of "
                f"{self.draws:,} draws after {self.warmup:,} of warm-up, seed {self.seed}",
                f"{likelihood}; {self.acceptance:.0%} of proposals accepted",
                "",
                text_table(("", "mean", "sd", "2.5%", "median", "97.5%", "ESS", "R-hat", "prior"), rows)
                + note,
            ]
        )

    def _fields(self) -> dict[str, Any]:
        estimates = ("summary", "params", "constants", "estimated", "priors")
        effort = ("chains", "draws", "warmup", "particles", "loglik_sd", "acceptance", "converged")
        return {key: getattr(self, key) for key in (*estimates, *effort)}


def joined(stretches: Sequence[Sequence[Outcome]], key: str, name: str | None = None) -> np.ndarray:
    """Chains by draws, then the entry's own axes."""
    return np.concatenate(
        [[each[key] if name is None else each[key][name] for each in chains] for chains in stretches], axis=1
    )


def most_draws(work: float, size: int) -> int:
    """For each chain, if a draw of all the chains takes these particle-steps and bytes."""
    return STRETCH * int(min(MOST_DRAWS, _MOST_WORK / work, _MOST_BYTES / size) / STRETCH)


def sample(stretch: Stretch, space: Space, draws: int | None, fewest: int, most: int) -> list[list[Outcome]]:
    """The outcomes of each stretch, chain by chain. Without `draws`, it goes on until the chains have converged."""
    stretches: list[list[Outcome]] = []
    done, wanted = 0, draws or fewest
    while done < wanted:
        length = min(STRETCH, wanted - done)
        stretches.append(stretch(("sample", len(stretches)), length, f"Sampling, {done:,} of {wanted:,}"))
        done += length
        if done == wanted and draws is None:
            posterior = space.to_natural(joined(stretches, "positions"))
            short = shortage([summarise(values) for values in posterior.values()])
            if 1 < short <= _HOPELESS * most / done:
                wanted = min(most, _MORE_DRAWS * math.ceil(done * min(short, 1.5) / _MORE_DRAWS))
    return stretches


def _filter_warnings(filters: Filters, stretches: Sequence[Sequence[Outcome]]) -> list[str]:
    dropped, fault = tally_faults([outcome for chains in stretches for outcome in chains])
    warnings = []
    if filters.sd > _STICKY_SD:
        noise = f"varies by {filters.sd:.1f} (sd)" if np.isfinite(filters.sd) else "is sometimes -inf"
        warnings.append(
            f"With {filters.particles:,} particles the log likelihood {noise} near the mode, so chains stick "
            "after a lucky filter. Use more particles, or a model that fits its worst observations better."
        )
    if dropped:
        warnings.append(
            f"At {dropped:,} of the points tried, the model met an impossible value; such paths were given "
            f"probability zero. The first: {fault}."
        )
    return warnings


def posterior_fields(
    space: Space, stretches: Sequence[Sequence[Outcome]], filters: Filters, warnings: Sequence[str]
) -> dict[str, Any]:
    """The arguments of `PmcmcResult` that follow from the draws. These `warnings` come first."""
    system, posterior = space.system, space.to_natural(joined(stretches, "positions"))
    derived = system.derived_of(space.values | posterior)
    posterior |= {name: values for name, values in derived.items() if np.ndim(values)}
    stats = {name: joined(stretches, "stats", name) for name in stretches[0][0]["stats"]}
    summary = {name: summarise(values) for name, values in posterior.items()}
    judged, (chains, draws) = {name: summary[name] for name in space.estimated}, stats["lp"].shape
    return {
        "model": model_of(system),
        "warnings": (*warnings, *convergence_warnings(judged, draws), *_filter_warnings(filters, stretches)),
        "posterior": posterior,
        "sample_stats": stats,
        "summary": summary,
        "params": system.parameters_of(space.values | {name: row["median"] for name, row in judged.items()}),
        "constants": system.constants_of(space.values),
        "estimated": space.estimated,
        "chains": chains,
        "draws": draws,
        "converged": shortage(judged.values()) <= 1,
        "particles": filters.particles,
        "loglik_sd": filters.sd,
    }
