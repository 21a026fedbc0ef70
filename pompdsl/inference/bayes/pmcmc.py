"""The Bayesian posterior, by particle marginal Metropolis-Hastings."""

from __future__ import annotations

from functools import partial
from typing import Unpack

from pompdsl.arguments import whole_number
from pompdsl.engine.run import check_memory
from pompdsl.inference.bayes.convergence import load_arviz
from pompdsl.inference.bayes.kept_filters import paths_of_draws, pointwise
from pompdsl.inference.bayes.metropolis import run_stretches
from pompdsl.inference.bayes.pooling.pooled import panel_pmcmc
from pompdsl.inference.bayes.posterior import (
    MOST_DRAWS,
    PmcmcResult,
    joined,
    most_draws,
    posterior_fields,
    sample,
)
from pompdsl.inference.bayes.priors import Prior
from pompdsl.inference.bayes.warmup import warm_up
from pompdsl.inference.core.panel_space import PanelSpace, observed
from pompdsl.inference.core.precision import steps_per_particle
from pompdsl.inference.core.space import Fixed, Space, settle_posterior
from pompdsl.inference.filtering.hidden_paths import path_names
from pompdsl.model.model import Model
from pompdsl.model.panel import Panel
from pompdsl.model.system import Params
from pompdsl.runs.options import RunOptions, run_options
from pompdsl.runs.runner import Runner

_FEWEST_DRAWS = 2000


@run_options()
def pmcmc(
    model: Model,
    draws: int | None = None,
    *,
    chains: int = 4,
    warmup: int | None = None,
    particles: int | None = None,
    paths: int = 1000,
    params: Params = None,
    fixed: Fixed = None,
    **run: Unpack[RunOptions],
) -> PmcmcResult:
    """Draws from the posterior under the file's priors. `draws` and `warmup` are for each chain.

    The chains start from a fit, whose curvature gives their first proposal. What is not given is chosen: the
    particles so that a filter's log likelihood has an sd of about 1, and the draws so that the chains converge.
    About `paths` of the draws, evenly spaced, get the hidden path of the filter with which they were accepted.

    In a panel each unit's own parameters move with that unit's filter alone, and priors that use shared
    parameters pool them.
    """
    system = observed(model)
    values, held = settle_posterior(system, params, fixed)
    chains, draws = whole_number(chains, "chains"), None if draws is None else whole_number(draws, "draws")
    warmup = None if warmup is None else whole_number(warmup, "warmup", 0)
    particles = None if particles is None else whole_number(particles, "particles")
    paths = whole_number(paths, "paths", 0)
    if isinstance(system, Panel):
        return panel_pmcmc(
            PanelSpace(system, values, held, reduced=True), chains, draws, warmup, particles, paths, run
        )
    space, times = Space(system, values, held, reduced=True), len(system.dataset.times)
    space.require_some()
    size = 24 * chains * (times * (len(system.observation_names) + 1) + 3 * len(space.values) + 10)
    fewest = draws or _FEWEST_DRAWS
    check_memory(size * fewest, f"{chains:,} chains of {fewest:,} draws", "Ask for fewer.")
    most_paths = min(paths, chains * (draws or MOST_DRAWS))
    check_memory(24 * most_paths * times * len(path_names(system)), f"{paths:,} paths", "Ask for fewer.")
    prior = Prior(space)
    load_arviz()
    with Runner(system, "pmcmc", **run) as runner:
        warmed = warm_up(runner, space, prior, 0 if system.is_deterministic else particles, warmup)
        filters = warmed.filters
        work = chains * max(filters.mean_particles, 1) * steps_per_particle(system, space.values)
        moving = [warmed.chain(number) for number in range(chains)]
        stretch = partial(run_stretches, runner, space, moving, warmed.proposal, filters)
        stretches = sample(stretch, space, draws, _FEWEST_DRAWS, most_draws(work, size))
        positions, logliks = joined(stretches, "positions"), joined(stretches, "stats", "loglik")
        kept = (positions, joined(stretches, "seeds"), logliks)
        path_draws, hidden = paths_of_draws(runner, space, filters, *kept, paths)

    fields = posterior_fields(space, stretches, filters, prior.warnings)
    fields["sample_stats"]["accepted"] = fields["sample_stats"]["accepted"] > 0
    return PmcmcResult(
        **fields,
        seed=runner.seed,
        posterior_predictive={
            name: joined(stretches, "predictions", name) for name in system.observation_names
        },
        priors=prior.descriptions,
        warmup=warmed.length,
        paths=hidden,
        path_draws=path_draws,
        log_likelihood=pointwise(system.dataset, joined(stretches, "terms")),
        _allotted=bool(filters.shares),
    )
