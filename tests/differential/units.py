"""A random model as a panel, and the same model with its units written out as strata."""

import io
import random
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import pompdsl
from pompdsl.debugging.evidence import Evidence
from pompdsl.debugging.preparation import interpreter_for
from pompdsl.model.model import system_of

from .judging import CHECKS, require
from .layouts import files_of

SITES = ("north", "south")
# The rewrites that change only the files.
LAYOUTS = ("split across files", "long table", "line list", "zero rows left out", "running totals")
LAYOUTS += ("times in the header", "missing spelt X", "rows reordered", "dates")
_OWN = {"c": [0.7, 1.3], "lambda": [0.8, 0.4]}
_DECLARED = re.compile(
    r"(?:let|state|noise|count|covariate) (\w+)(?![\w(])|(\w+)(?:\[\w+\])? ~|(?:state )?\(([^)]*)\) ~"
)
_SHARED = re.compile(r"(?:const|param|process|start|index|data|column) |let hill")
_LINKS = "const links[site, site] = [[0.2, 0.9], [0.4, 0]]"


def _of_site(plan, place, rewrites):
    """Its files, with data and covariates of its own."""
    return files_of(plan.draft(rewrites, site=place))


def _stacked(sites):
    """One file for all the sites. A site's column comes first."""
    files = {}
    for name in (name for name in sites[0] if name.endswith(".csv")):
        frames = [pd.read_csv(io.StringIO(own[name]), dtype=str, keep_default_na=False) for own in sites]
        files[name] = pd.concat(frames, keys=SITES, names=["site"]).droplevel(1)
    return files


def _as_panel(text, coupled):
    text = re.sub(
        r"^(const|param) (c|lambda) = \S+", lambda m: f"{m[1]} {m[2]}[site] = {_OWN[m[2]]}", text, flags=re.M
    )
    if coupled:
        felt = next(name for name in "USX" if re.search(rf"^(state|next) \(?{name}\b", text, re.M))
        stratum = ", 1" * (f"{felt}[k]" in text)
        pull = f"let pull = 0.7 + 0.5*tanh(sum(links[site, w_]*{felt}[w_{stratum}] for w_ in site)/2)"
        text = re.sub(r"^(let rest\S* = |cases ~ Poisson\()", r"\1pull*", text, flags=re.M)
        text += f"{_LINKS}\n{pull}\n"
    return text


def _as_strata(text):
    """Whatever is not shared gains the subscript `s_`."""
    found = (match for line in text.splitlines() if (match := _DECLARED.match(line)))
    own = {
        *_OWN,
        *(name for match in found for name in re.findall(r"(\w+)(?:\[k\])?", match[match.lastindex])),
    }
    pattern, lines = re.compile(rf"\b({'|'.join(own)})\b(?!\[w_)(\[?)"), []
    for line in text.splitlines():
        if line.startswith("covariate"):
            line = pattern.sub(lambda m: f"{m[1]}[site{', ' if m[2] else ']'}", line, count=1)
        elif not _SHARED.match(line):
            line = pattern.sub(lambda m: f"{m[1]}[s_{', ' if m[2] else ']'}", line.replace("[site,", "[s_,"))
            line += " for s_ in site"
        lines.append(line)
    return "\n".join([f"index site = {', '.join(SITES)}", *lines])


def _wide(frame):
    """A column for each site, as in `x[north,1]`."""
    time, *columns = frame.columns
    named = {
        f"{name[:-1].replace('[', f'[{site},')}]" if "[" in name else f"{name}[{site}]": frame.loc[
            site, name
        ].to_numpy()
        for site in SITES
        for name in columns
    }
    return pd.DataFrame({time: frame.loc[SITES[0], time].to_numpy(), **named})


def _loaded(text, frames, plan):
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in frames.items():
            Path(folder, name).write_text(
                frame if isinstance(frame, str) else frame.to_csv(index=False), "utf-8"
            )
        Path(folder, "model.pomp").write_text(text, "utf-8")
        return pompdsl.load(Path(folder, "model.pomp"), process=plan.draft().override)


def as_units(plan, rewrites=(), coupled=False):
    sites = [_of_site(plan, place, rewrites) for place in range(len(SITES))]
    frames = {name: frame.reset_index() for name, frame in _stacked(sites).items()}
    text = _as_panel(sites[0]["model.pomp"], coupled)
    return _loaded(f"unit site = {', '.join(SITES)}\n{text}", frames, plan)


def as_strata(plan, coupled=False):
    sites = [_of_site(plan, place, ()) for place in range(len(SITES))]
    frames = {name: _wide(frame) for name, frame in _stacked(sites).items()}
    return _loaded(_as_strata(_as_panel(sites[0]["model.pomp"], coupled)), frames, plan)


def units_as_series(version):
    """In any layout, each unit has the fingerprint of its own files and so, to the digit, their likelihood."""
    plan, rng = version.plan, random.Random(version.plan.seed)
    rewrites = tuple(name for name in LAYOUTS if rng.random() < 0.5)
    panel = as_units(plan, rewrites)
    for place, site in enumerate(SITES):
        files = _of_site(plan, place, rewrites)
        series = _loaded(files.pop("model.pomp"), files, plan).with_params(
            {n: x[place] for n, x in _OWN.items()}
        )
        unit = panel.unit(site)
        require(unit.fingerprint == series.fingerprint, f"{site} differs from its series under {rewrites}.")
        require(unit.params | unit.constants == series.params | series.constants, f"{site} has other values.")


def units_as_strata(version, coupled=None):
    """The compiled units against the interpreted strata: exactly if nothing is random, and otherwise in law.

    Half of those that can be are coupled. One unit's `reject` would end all the strata, so that is left out.
    """
    plan, evidence = version.plan, Evidence()
    plan = replace(plan, features=tuple(name for name in plan.features if name != "reject"))
    if coupled is None:
        coupled = plan.kind not in ("gillespie", "stiff") and plan.seed // 6 % 2 == 0
    units, strata = as_units(plan, (), coupled), as_strata(plan, coupled)
    require(units.params == strata.params, f"The parameters are {units.params}, against {strata.params}.")
    exact, times = units.is_deterministic, 3
    count, precision = (600, 1e-8) if plan.kind in ("euler", "discrete", "map") else (96, 1e-4)
    interpreter = interpreter_for(system_of(strata), np.random.default_rng(plan.seed))
    simulated = pompdsl.simulate(units, count, seed=plan.seed, threads=1)
    found = simulated.states | simulated.observations
    for k, (rows, observed) in enumerate(interpreter.simulate(count, interpreter.data.times[:times])):
        scope = interpreter.scope(rows, np.nan)
        truth = {v.name: scope.each(v.symbol) for v in (*interpreter.model.states, *interpreter.model.counts)}
        require(
            found.keys() == (truth | observed).keys(),
            f"The names differ: {found.keys() ^ (truth | observed).keys()}",
        )
        for name in truth if exact and "previous" not in plan.features else ():  # which would read a draw
            evidence.exactly(
                "states", name, "", found[name][:, k], truth[name], precision * (1 + np.abs(truth[name]))
            )
        own = {name: found[name][:, k] for name in truth | observed}
        evidence.in_law("simulations", f"at observation {k}", own, truth | observed, 10 * precision)
    if exact:
        truth = interpreter.weigh(count, times)[:1]
        total = pompdsl.pfilter(units, threads=1).conditional_loglik[:times].sum(keepdims=True)
        evidence.exactly("filter", "The log likelihood", "", total, truth, precision * (1 + np.abs(truth)))
    evidence.conclude()
    problems = [text for part in evidence.parts.values() for text in part.problems.values()]
    require(
        not problems,
        "\n".join(problems[:4]).replace("compiled", "as units").replace("interpreted", "as strata"),
    )


CHECKS |= {check.__name__: check for check in (units_as_series, units_as_strata)}
