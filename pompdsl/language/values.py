"""Numbers for a model's constants, parameters and `let`s."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import sympy

from pompdsl.language.functions import TIME, CovariateLag, evaluate
from pompdsl.language.model import Constant, Covariate, Let, Noise, Parameter, ResolvedModel

Reader = Callable[[Covariate, Any], Any]  # a covariate's values at some times


class Values(dict[sympy.Expr, Any]):
    """Symbol to value, for `evaluate`. What is not given follows from the model when it is first needed.

    Values may be arrays. A simplex's defaults come out normalised; given values are taken as they are.
    A noise that is not given stands at its mean.
    """

    def __init__(
        self, model: ResolvedModel, given: Mapping[str, Any] | None = None, read: Reader | None = None
    ) -> None:
        super().__init__({sympy.Symbol(name): value for name, value in (given or {}).items()})
        self._model = model
        self._given = given or {}
        self._read = read

    def __missing__(self, symbol: sympy.Expr) -> Any:
        variable = self._model.variables.get(symbol)
        if isinstance(variable, Constant | Let):
            value = self.of(variable.value.expr)
        elif isinstance(variable, Noise):
            value = self.of(variable.draw.mean)
        elif isinstance(variable, Parameter):
            value = self._default(variable.name)
            if variable.simplex:
                value = value / sum(self._default(member) for member in variable.simplex)
        elif self._read and isinstance(variable, Covariate):
            value = self._read(variable, self[TIME])
        elif self._read and isinstance(symbol, CovariateLag):
            covariate = self._model.variables[symbol.args[0]]
            assert isinstance(covariate, Covariate)
            value = self._read(covariate, self[TIME] - self.of(symbol.args[1]))
        else:
            raise KeyError(symbol)
        self[symbol] = value
        return value

    def _default(self, name: str) -> Any:
        parameter = self._model.variables[sympy.Symbol(name)]
        assert isinstance(parameter, Parameter)
        return self.of(parameter.default.expr)

    def of(self, expression: sympy.Expr) -> Any:
        return evaluate(expression, self)

    def at_time(
        self, time: Any, covariates: Mapping[str, Any] | None = None, read: Reader | None = None
    ) -> Values:
        """The given values, at a time. `read` supplies the covariates that are not given, and their lags."""
        return Values(self._model, {**self._given, **(covariates or {}), TIME.name: time}, read or self._read)
