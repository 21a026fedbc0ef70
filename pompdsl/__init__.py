"""Likelihood inference for partially observed Markov processes written as equations.

The names in `__all__` are the public interface. Each is imported when it is first used, so that the command
starts quickly.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": ("PompError", "UsageError"),
    "language.diagnostics": ("Diagnostic", "ModelError"),
    "engine.faults": ("ModelFault",),
    "loading": ("check", "compile", "load", "ready_models"),
    "model": ("Model",),
    "inference.result": ("Result",),
    "inference.simulate": ("Simulation", "simulate"),
    "inference.pfilter": ("FilterResult", "pfilter"),
    "inference.mif2": ("Mif2Result", "mif2"),
    "inference.fit": ("FitResult", "fit"),
    "inference.profile": ("ProfileResult", "profile"),
    "inference.mcap": ("McapResult", "mcap"),
    "inference.fisher": ("FisherResult", "fisher"),
    "inference.bootstrap": ("BootstrapResult", "bootstrap"),
    "inference.weighted_mean": ("WeightedMeanResult", "weighted_mean"),
    "inference.slice": ("SliceResult", "slice"),
    "inference.designs": ("grid_design", "profile_design", "slice_design", "sobol_design", "uniform_design"),
    "inference.evaluate": ("EvaluationResult", "evaluate", "loglik_function"),
    "inference.compare": ("compare",),
    "inference.comparison": ("Comparison",),
    "inference.pmcmc": ("PmcmcResult", "pmcmc"),
    "inference.forecast": ("Forecast", "forecast"),
    "inference.diagnose": ("Diagnosis", "diagnose"),
    "inference.stored": ("StoredResults", "results"),
    "debugging.trace": ("Trace", "trace"),
    "debugging.verify": ("Verification", "verify"),
    "reporting.report": ("Report", "report"),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pompdsl' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"pompdsl.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
