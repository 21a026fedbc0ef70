"""Likelihood inference for partially observed Markov processes written as equations.

The names in `__all__` are the public interface. Each is imported when it is first used, so that the command
starts quickly.
"""

import importlib
from typing import Any

__version__ = "0.2.0"

_EXPORTS = {
    "errors": ("PompError", "UsageError"),
    "language.diagnostics": ("Diagnostic", "ModelError"),
    "engine.faults": ("ModelFault",),
    "model.loading": ("check", "compile", "load", "ready_models"),
    "model.model": ("Model",),
    "inference.core.result": ("Result",),
    "inference.core.by_unit": ("ByUnit",),
    "inference.filtering.simulate": ("PanelSimulation", "Simulation", "simulate"),
    "inference.filtering.pfilter": ("FilterResult", "pfilter"),
    "inference.filtering.panel_filter": ("PanelFilterResult",),
    "inference.fitting.mif2": ("Mif2Result", "PanelMif2Result", "mif2"),
    "inference.fitting.fit": ("FitResult", "fit"),
    "inference.fitting.panels.panel_result": ("PanelFitResult",),
    "inference.intervals.profile": ("ProfileResult", "profile"),
    "inference.intervals.mcap": ("McapResult", "mcap"),
    "inference.intervals.fisher": ("FisherResult", "fisher"),
    "inference.intervals.bootstrap": ("BootstrapResult", "bootstrap"),
    "inference.surfaces.weighted_mean": ("WeightedMeanResult", "weighted_mean"),
    "inference.surfaces.slice": ("SliceResult", "slice"),
    "inference.surfaces.designs": (
        "grid_design",
        "profile_design",
        "slice_design",
        "sobol_design",
        "uniform_design",
    ),
    "inference.surfaces.evaluate": ("EvaluationResult", "evaluate", "loglik_function"),
    "inference.criticism.compare": ("compare",),
    "inference.criticism.comparison": ("Comparison",),
    "inference.bayes.pmcmc": ("pmcmc",),
    "inference.bayes.posterior": ("PmcmcResult",),
    "inference.bayes.pooling.pooled": ("PanelPmcmcResult",),
    "inference.prediction.smooth": ("Smoothing", "smooth"),
    "inference.prediction.scenarios": ("scenarios",),
    "inference.prediction.scenario_result": ("PanelScenarioComparison", "ScenarioComparison"),
    "inference.prediction.bands": ("BandsByUnit",),
    "inference.prediction.forecast": ("Forecast", "forecast"),
    "inference.prediction.backtest": ("backtest",),
    "inference.prediction.backtest_result": ("Backtest", "PanelBacktest"),
    "inference.prediction.hub_table": ("hub_table",),
    "inference.criticism.probe": ("PanelProbes", "ProbeResult", "probe"),
    "inference.bayes.abc": ("AbcResult", "abc"),
    "inference.fitting.approximate.result": ("ApproximateFit",),
    "inference.filtering.ekf_result": ("EkfResult",),
    "inference.criticism.diagnose": ("diagnose",),
    "inference.criticism.diagnosis": ("Diagnosis", "PanelDiagnosis"),
    "inference.criticism.residuals": ("Residuals",),
    "inference.core.stored": ("StoredResults", "results"),
    "debugging.trace": ("Trace", "trace"),
    "debugging.verify": ("Verification", "verify"),
    "reporting.report": ("Report", "report"),
    "exploring.explorer": ("Explorer", "explore"),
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
