"""What a model does with the columns that it reads, which settles how they are read."""

from __future__ import annotations

from functools import lru_cache

from pompdsl.language.model import Count, Covariate, Observation, ResolvedModel, State, formulas_in


def tallies_in(model: ResolvedModel, observation: Observation) -> list[Count | State]:
    """The counts, and the states that reset, through which it covers a period and not an instant."""
    used = sorted(model.inputs_of(formulas_in(observation.draw)), key=lambda symbol: symbol.name)
    variables = (model.variables.get(symbol) for symbol in used)
    return [
        each for each in variables if isinstance(each, Count) or (isinstance(each, State) and each.resets)
    ]


@lru_cache(maxsize=1)  # each unit asks again
def denominators(model: ResolvedModel) -> dict[str, list[Observation]]:
    """The covariates that only observations use, and only at their own times, with those observations."""
    others = model.inputs_of([*model.process_formulas(), *model.initial_formulas()])
    lagged = {term.args[0] for term in model.covariate_lags}
    found: dict[str, list[Observation]] = {}
    for observation in model.observations if model.covariates else ():
        for symbol in model.inputs_of(formulas_in(observation.draw)) - others - lagged:
            if isinstance(model.variables.get(symbol), Covariate):
                found.setdefault(symbol.name, []).append(observation)
    return found


def counts_trials(model: ResolvedModel, covariate: Covariate, observations: list[Observation]) -> bool:
    trials = (each.draw.arguments["n"] for each in observations if "n" in each.draw.arguments)
    return covariate.symbol in model.inputs_of(trials)
