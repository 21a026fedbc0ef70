"""A first model for a table: the statements that read it, and a plain epidemic to replace with one's own."""

from __future__ import annotations

import math
import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pompdsl.data.dataset import Dataset
from pompdsl.data.load import load_dataset
from pompdsl.data.problems import counted
from pompdsl.data.survey.looking import survey
from pompdsl.data.survey.plan import Plan, written
from pompdsl.data.time_axis import TimeAxis
from pompdsl.errors import UsageError
from pompdsl.language.diagnostics import printable
from pompdsl.model.loading import resolve_with_files

_OWN_NAMES = re.compile(r"\$(\w+)")
_EPIDEMIC = """\
# A placeholder. Its constants were scaled to the table, and are not facts about the disease.
process ode
const $N = {population:.0f}    # the population
const $gamma = {gamma:g}    # the rate of recovery, per {unit}

param $R0 = 2 positive search 1.1 to 5
param $seed = 0.001 in (0, 1) search 0.00001 to 0.01    # the fraction infectious at the start

state $S = $N*(1 - $seed), $I = $N*$seed, $R = 0
$S -> $I at $R0*$gamma*$I/$N
$I -> $R at $gamma
"""


@dataclass(frozen=True)
class Draft:
    path: Path
    seen: dict[str, str]
    to_check: list[str]
    statements: list[str]

    def describe(self) -> str:
        width = max(map(len, self.seen)) + 1
        lines = [f"{topic + ':':<{width}} {text}" for topic, text in self.seen.items()]
        lines += ["", *(f"  {statement}" for statement in self.statements)]
        lines += ["", *(f"To check: {text}" for text in self.to_check)] if self.to_check else []
        return "\n".join(map(printable, lines))


def write_draft(file: str, name: str | None = None, sheet: str | None = None) -> Draft:
    """Into the current folder, under the table's name unless given another. It never replaces a file."""
    stem = name.removesuffix(".pomp") if name else Path(file.removesuffix(".gz")).stem
    path = Path(f"{stem}.pomp")
    if path.parent != Path():
        raise UsageError(
            f"The model is written into the current folder, so give a name with no folder, not {name}."
        )
    in_the_way = UsageError(
        f"{path} is already here. Give the new model a name: pompdsl new NAME --from {file}"
    )
    if path.exists():
        raise in_the_way
    plan = survey(Path(file).as_posix() if Path(file).exists() else file, sheet)
    data = load_dataset(resolve_with_files(plan.probe()))
    first, last = TimeAxis.of(data).texts(data.times[[0, -1]])
    plan.seen = {"time": f"{counted(len(data.times), 'time')}, {first} to {last}, {plan.time}"} | plan.seen
    text = _text(plan, data)
    try:
        with path.open("x", encoding="utf-8") as output:
            output.write(text)
    except FileExistsError:
        raise in_the_way from None
    except OSError as failure:
        raise UsageError(f"{path} cannot be written: {failure.strerror}.") from None
    return Draft(path, plan.seen, plan.to_check, plan.statements())


def _text(plan: Plan, data: Dataset) -> str:
    remarks = [f"{topic.capitalize()}: {text}." for topic, text in plan.seen.items()]
    remarks += [f"To check: {text}" for text in plan.to_check]
    comments = [
        line for text in remarks for line in textwrap.wrap(printable(text), 108, subsequent_indent="  ")
    ]
    values = np.array(list(data.observations.values()))
    span = float(np.ptp(data.times)) or 1.0
    epidemic = _EPIDEMIC.format(
        population=_rounded(max(1000.0, 4 * np.nansum(values)) if plan.is_count else 1e5),
        gamma=_rounded(15 / span),
        unit=data.unit[:-1] if data.unit else "unit of time",
    )
    return "\n".join(
        [
            *(f"# {line}" for line in comments),
            *plan.statements(),
            "",
            _named(epidemic, plan),
            _observation(plan, values),
        ]
    )


def _named(template: str, plan: Plan) -> str:
    return _OWN_NAMES.sub(lambda found: plan.fresh(found[1]), template)


def _rounded(number: float) -> float:
    return round(float(number), -math.floor(math.log10(number)))


def _observation(plan: Plan, values: np.ndarray) -> str:
    scale = plan.fresh("rho" if plan.is_count and not plan.trials else "scale")
    each, family = plan.member(scale), plan.family(scale)
    base, size, spread, count = map(plan.fresh, ("base", "k", "sigma", "C"))
    level = f"{base} + {each}*{plan.fresh('I')}/{plan.fresh('N')}"
    if plan.trials:
        lines = [
            f"param {base} = 0.05 positive search 0.001 to 0.3",
            f"param {family} = 1 positive search 0.1 to 5",
        ]
        draw = f"Binomial({plan.member(plan.trials)}, 1 - exp(-({level})))"
    elif plan.is_count:
        route = f"{plan.fresh('S')} -> {plan.fresh('I')}"
        if plan.in_batches:
            lines = [
                f"count {plan.member(count)} = {route} since last {plan.member(plan.observed)}{plan.loop}"
            ]
            count = plan.member(count)
        else:
            lines = [f"count {written(count)} = {route}"]
        share = _rounded(0.3 / len(values))
        lines += [
            f"param {family} = {share:g} in (0, 1) search {share / 5:g} to {share * 2:g}    # the fraction reported",
            f"param {size} = 5 positive search 1 to 50    # smaller for noisier counts",
        ]
        draw = f"NegBinomial(mean={each}*{count} + 0.1, size={size})"
    else:
        low, width = float(f"{np.nanmin(values):.2g}"), _rounded(np.nanmax(values) - np.nanmin(values) or 1)
        lines = [
            f"param {base} = {low:g} search {low - width:g} to {low + width:g}",
            f"param {family} = {5 * width:g} positive search {width:g} to {20 * width:g}",
            f"param {spread} = {width / 4:g} positive search {width / 50:g} to {width:g}",
        ]
        draw = f"Normal({level}, {spread})"
    return "\n".join([*lines, "", f"{plan.member(plan.observed)} ~ {draw}{plan.loop}", ""])
