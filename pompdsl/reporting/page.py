"""A report as one page of HTML. Whatever comes from the model passes through the template's escaping."""

from __future__ import annotations

import base64
import io
import platform
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pygments
from markupsafe import Markup
from pygments.formatters.html import HtmlFormatter

import pompdsl
from pompdsl.explain.html import model_html
from pompdsl.export.tables import brief
from pompdsl.inference.core.likelihood import with_verdict
from pompdsl.inference.core.panel_space import inner_names, unit_columns
from pompdsl.language.diagnostics import printable
from pompdsl.language.highlight import PompLexer
from pompdsl.model.model import behind
from pompdsl.model.panel import Panel, datasets_of
from pompdsl.model.system import System
from pompdsl.reporting import figures
from pompdsl.reporting.sections import SECTIONS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pompdsl.reporting.report import Report

_DOTS_PER_INCH, _PIXELS_PER_INCH = 160, 96
_HALF_PAGE = (4.8, 3.4)
_LIBRARIES = ("numpy", "scipy", "sympy", "numba", "llvmlite")


@dataclass(frozen=True)
class Picture:
    png: str  # in base 64
    width: int
    height: int


def _picture(draw: Callable[[], Figure], inches: tuple[float, float] | None = None) -> Picture:
    """The page's headings and captions replace the first line of the figure's title."""
    from matplotlib import pyplot

    file = io.BytesIO()
    with pyplot.ioff(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support|All-NaN")
        figure = draw()
        try:
            figure.suptitle(figure.get_suptitle().partition("\n")[2])
            if inches:
                figure.set_size_inches(inches)
            figure.savefig(
                file, format="png", dpi=_DOTS_PER_INCH, facecolor="white", metadata={"Software": None}
            )
        finally:
            pyplot.close(figure)
    width, height = (round(side * _PIXELS_PER_INCH) for side in figure.get_size_inches())
    return Picture(base64.b64encode(file.getvalue()).decode(), width, height)


def _pictures(report: Report) -> dict[str, Any]:
    fit, simulation, filtered = report.fit, report.simulation, report.filter
    return {
        "simulations": simulation and _picture(lambda: figures.simulations_and_data(simulation)),
        "filter": filtered and _picture(filtered.plot),
        "traces": fit and _picture(fit.plot),
        "pairs": fit and not report.model.units and _picture(report.plot),
        "sections": {name: _picture(found.plot) for name, found in report.sections.items()},
        "profiles": {name: _picture(found.plot, _HALF_PAGE) for name, found in report.profiles.items()},
    }


def _observed(subject: System | Panel) -> np.ndarray:
    """A row for each column of each unit, by times."""
    return np.vstack([*(subject if isinstance(subject, Panel) else subject.dataset).observations.values()])


def _unit_table(report: Report) -> dict[str, Any] | None:
    """The units' own estimates, and their shares of the log likelihood."""
    if not isinstance(panel := behind(report.model), Panel):
        return None
    own = inner_names(panel)
    columns = unit_columns(panel, {row.name: row.estimate for row in report._rows if row.name in own})
    logliks = getattr(report._basis, "unit_loglik", {})
    rows = [
        (label, [float(x[k]) for x in columns.values()], logliks[label])
        for k, label in enumerate(panel.labels)
    ]
    return {"index": panel.index, "names": list(columns), "rows": rows}


def _hardest_times(report: Report) -> list[float]:
    """The three that the model finds least likely, among those with data."""
    if report.filter is None:
        return []
    seen = np.flatnonzero(~np.isnan(_observed(behind(report.model))).all(axis=0))
    order = np.argsort(report.filter.conditional_loglik[seen], kind="stable")
    return report.filter.times[seen[order[:3]]].tolist()


def _shown(value: Any) -> Any:
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def render(report: Report) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pompdsl.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"brief": brief, "grouped": "{:,}".format}
    system = behind(report.model)
    own = inner_names(system) if isinstance(system, Panel) else {}
    source = "\n".join(map(printable, system.text.expandtabs(4).split("\n")))
    of_model = [
        (f"Line {found.line} of the model", f"{found.message}. {found.hint}") for found in system.warnings
    ]
    return environment.get_template("page.html").render(
        report=report,
        model=report.model,
        fit=report.fit,
        times=system.times if isinstance(system, Panel) else system.dataset.times,
        origin=system.compiled.dataset.origin,
        missing=sum(int(np.isnan([*data.observations.values()]).sum()) for data in datasets_of(system)),
        units=_unit_table(report),
        constants={name: value for name, value in report.constants.items() if name not in own},
        sections={name: SECTIONS[name] for name in report.sections},
        has_draws=report._has_draws,
        texts={name: found._describe().split("\n") for name, found in report.sections.items()},
        loglik=with_verdict(report._basis.loglik, report._basis.se, report._basis.reliable),
        rows=report._leading_rows,
        levels=sorted({f"{100 * found.level:g}%" for found in report.profiles.values()}),
        remarks=[*of_model, *report._remarks],
        pictures=_pictures(report),
        hardest_times=_hardest_times(report),
        most_paired=figures.MOST_PAIRED,
        most_observed=figures.MOST_OBSERVED,
        equations=Markup(model_html(system.resolved)),
        source=Markup(pygments.highlight(source, PompLexer(stripnl=False), HtmlFormatter(linenos="inline"))),
        overrides={"process": system.recipe.process, "step": system.recipe.step},
        settings=report._settings,
        axis=report._axis,
        versions={"pompdsl": pompdsl.__version__, "Python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
    )
