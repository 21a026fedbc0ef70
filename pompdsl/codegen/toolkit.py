"""Everything that generated code may call."""

# ruff: noqa: F401

from collections.abc import Callable
from math import inf, nan

from pompdsl.kernels.compound import (
    add_probability,
    all_missing,
    density_extra_zeros,
    density_multinomial,
    further_counts,
    sample_extra_zeros,
    sample_multinomial,
)
from pompdsl.kernels.covariates import linear_covariate, linear_lag, stepwise_covariate, stepwise_lag
from pompdsl.kernels.delays import delayed
from pompdsl.kernels.faults import (
    all_finite,
    is_count,
    is_finite,
    is_missing,
    is_non_negative,
    is_positive,
    is_probability,
    keep_states,
    reject,
    reject_trial,
    require,
    require_unless,
    suspect,
)
from pompdsl.kernels.gillespie import next_events
from pompdsl.kernels.links import link_weight, linked, send
from pompdsl.kernels.lookups import or_else, pick, pick_own
from pompdsl.kernels.memory import Block, keep_for_verify, lanes, links, places
from pompdsl.kernels.ode import integrate
from pompdsl.kernels.paths import tick
from pompdsl.kernels.sampling.binomial import leave, leave_alike, split
from pompdsl.kernels.vectors.lanes import ceil, floor, greater, rint, splat, sqrt, where
from pompdsl.kernels.vectors.maths import (
    cos,
    exp,
    expit,
    expm1,
    log,
    log1p,
    logit,
    maximum,
    minimum,
    modulo,
    power,
    sin,
    spline_weight,
    tanh,
    whole_power,
)
from pompdsl.kernels.vectors.special import log_add


def component(function: Callable[[Block], None]) -> Callable[[Block], None]:
    """Marks a function that numba compiles when it is first needed."""
    function.is_component = True  # type: ignore[attr-defined]
    return function
