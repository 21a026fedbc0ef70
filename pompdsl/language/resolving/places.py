"""The places where an expression can stand, and what each may depend on."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Place:
    """`allowed` holds kinds of variable, and "t", "dt", "lag", "delay" and "previous". A `let` is what it uses."""

    words: str
    allowed: frozenset[str]
    hint: str


_CONSTANTS = frozenset({"const"})
_PARAMETERS = _CONSTANTS | {"param"}
_AT_START = _PARAMETERS | {"covariate", "t", "state"}
_OBSERVABLE = _AT_START | {"count", "lag", "previous"}
_EVERYTHING = _OBSERVABLE | {"dt", "noise"}
_ONLY_CONSTANTS = "Use numbers and constants only."
_ONLY_PARAMETERS = "Use numbers, constants and parameters only."
_KEEP_IT = "Noise and `dt` exist only within a step. To use one afterwards, keep it in a state: `next W = w`."

CONSTANT = Place("a constant", _CONSTANTS, "Use numbers and other constants, or make this a `let`.")
DEFAULT = Place("a parameter's default", _CONSTANTS, "Use numbers and constants, or make this a `let`.")
DOMAIN = Place(
    "a parameter's domain", _CONSTANTS, "Use numbers and constants, or estimate a ratio in (0, 1)."
)
SEARCH = Place("a search range", _CONSTANTS, _ONLY_CONSTANTS)
PRIOR = Place("a prior", _PARAMETERS, "Use numbers, constants and other parameters only.")
STEP = Place("the step", _CONSTANTS, _ONLY_CONSTANTS)
TOLERANCE = Place("a tolerance", _CONSTANTS, _ONLY_CONSTANTS)
COLUMN = Place(
    "a column", _CONSTANTS | {"t"}, "A column is computed once, from other columns, `t` and constants."
)
START = Place("the start", _PARAMETERS, _ONLY_PARAMETERS)
HISTORY = Place("a history", _PARAMETERS, _ONLY_PARAMETERS)
TIMING = Place("the time of an event", _PARAMETERS, _ONLY_PARAMETERS)
DELAY = Place("a delay", _PARAMETERS, _ONLY_PARAMETERS)
WINDOW = Place("a count's window", _PARAMETERS, _ONLY_PARAMETERS)
NEW_COVARIATE = Place(
    "a covariate's new value", _AT_START - {"state"}, "Use constants, parameters, covariates and `t`."
)
NEW_VALUE = Place(
    "a scenario's new value", _AT_START, "Use constants, parameters, covariates, `t` and states."
)
INITIAL = Place(
    "an initial value",
    _AT_START,
    "Nothing has happened yet at the start. Use constants, parameters, covariates, `t` and other states; "
    "a random start is written like `state X ~ Normal(0, 1)`.",
)
OBSERVATION = Place("an observation", _OBSERVABLE | {"delay"}, _KEEP_IT)
EVENT = Place("an event", _EVERYTHING - {"noise"}, _KEEP_IT)
REJECTION = Place("`reject`", _EVERYTHING - {"noise"}, _KEEP_IT)
PROCESS = Place("the process", _EVERYTHING, "")
LET = Place("a `let`", _EVERYTHING | {"delay"}, "")
