"""The state of the page, which every tab shares: it takes commands, and publishes a message for each topic."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

from pompdsl.arguments import finite_number
from pompdsl.editor.document import Document
from pompdsl.errors import UsageError
from pompdsl.explain.html import model_html
from pompdsl.exploring import messages
from pompdsl.exploring.following import Origin, Stamp
from pompdsl.exploring.messages import Message
from pompdsl.exploring.param_lines import ParamLines
from pompdsl.exploring.sliders import Slider, sliders_of
from pompdsl.exploring.trials import Kept, Trial
from pompdsl.exploring.workers import Latest, Turn, in_background
from pompdsl.export.tables import brief
from pompdsl.inference.core.space import Fixed, settle
from pompdsl.inference.fitting.fit import fit
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.inference.fitting.plan import STARTS
from pompdsl.language.frontend import evaluate_text
from pompdsl.language.settings import on_simplex
from pompdsl.model.model import Model, behind, model_of, panel_of
from pompdsl.runs.seeds import derive_seed

_LOOK_SECONDS = 0.2  # between looks at the files
_GRACE_SECONDS = 0.4  # work as quick as this is finished though outdated, so that a drag shows as it goes
_REST_SECONDS = 0.25  # of the sliders, before a better likelihood
_STOP_SECONDS = 3.0  # for a fit to hand over its best point
_FIRST_PLOTS, _MOST_PLOTS = 4, 12


class Session:
    """`_written` has the values of the newest file that runs, and `_moved` those that were changed since."""

    def __init__(
        self, origin: Origin, publish: Callable[[str, Message], None], seed: int, threads: int | None
    ) -> None:
        self._origin, self._publish, self._seed, self._threads = origin, publish, seed, threads
        self._lock, self.closed = threading.RLock(), threading.Event()
        self._simulating, self._filtering = Latest(_GRACE_SECONDS), Latest(_GRACE_SECONDS)
        self._typesetting = Latest()
        self._fitting: Turn | None = None
        self._written: Model | None = None
        self._moved: dict[str, float] = {}
        self._held: set[str] = set()
        self._unit, self._duration = "", 50.0
        self._series: list[str] = []
        self._sliders: list[Slider] = []
        self._kept: Kept = {}
        self._revision = 0  # of the values; results name the one that they belong to
        self._fixed: Fixed = None  # until the model first runs
        self._is_filtered = False  # this revision
        self.model: Model | None = None
        self.fit: FitResult | None = None

    def start(self, fixed: Fixed) -> None:
        """Mistakes in the model are for the page to show. Those in the arguments are raised."""
        stamps, document = self._origin.stamps(), self._origin.document()
        if document.system:
            settle(document.system, None, fixed)
        elif document.refusal:
            raise document.refusal
        self._fixed = fixed
        self._take(document)
        in_background(partial(self._follow, stamps))

    def close(self) -> None:
        with self._lock:
            self.closed.set()
            self._stop_fit()
            for worker in (self._simulating, self._filtering, self._typesetting):
                worker.close()
        if fitting := self._fitting:
            fitting.ended.wait(_STOP_SECONDS)

    @property
    def param_lines(self) -> str:
        """Empty if the file has these values already."""
        return self._lines.text(self.model.params) if self.model and self._moved else ""

    # The file

    def _follow(self, seen: list[Stamp]) -> None:
        """A change is taken once it has lasted for one look, since editors save in several steps."""
        taken = seen
        while not self.closed.wait(_LOOK_SECONDS):
            before, seen = seen, self._origin.stamps()
            if seen == before != taken:
                taken = seen
                self._take(self._origin.document())

    def _take(self, document: Document) -> None:
        source, subject = document.source, document.system
        listing = {
            "name": source.path.name if source.path else "model",
            "followed": str(self._origin.path or ""),
            "lines": messages.listing(source),
            "diagnostics": messages.diagnostics(document.diagnostics),
            "runs": subject is not None,
        }
        with self._lock:
            if subject:
                self._adopt(model_of(subject))
            self._publish("source", listing)

    def _adopt(self, written: Model) -> None:
        old, problem, defaults = self._written, self._problem, written.params
        if old is None:
            start = written.with_params(self._origin.moved)
            moved = start.params
            with suppress(UsageError):
                values, held = settle(behind(start), None, self._fixed)
                moved, self._held = {name: values[name] for name in defaults}, set(held)
        else:
            # A value that was changed in the file overrules its slider.
            before = old.params
            moved = {name: x for name, x in self._moved.items() if defaults.get(name) == before[name]}
        self._written, self._lines, self._kept = written, ParamLines(behind(written)), {}
        self._held &= set(defaults)
        if problem != self._problem:
            self._stop_fit()
        names = (*written.observation_names, *written.state_names)
        is_known = old and names == (*old.observation_names, *old.state_names)
        self._series = self._series if is_known else list(names[:_FIRST_PLOTS])
        self._unit = self._unit if self._unit in written.units else (*written.units, "")[0]
        self._sliders = sliders_of(behind(written), self._unit)
        self._move(self._allowed(moved))
        self._typesetting.submit(
            lambda _: self._publish("equations", {"html": model_html(behind(written).resolved)}),
            lambda problem: self._publish("equations", messages.failure(problem)),
        )

    def _allowed(self, values: dict[str, float]) -> dict[str, float]:
        """Without those that the model's domains now exclude."""
        assert self._written
        with suppress(UsageError):
            self._written.with_params(values)
            return values
        allowed: dict[str, float] = {}
        for name, value in values.items():
            with suppress(UsageError):
                self._written.with_params(allowed | {name: value})
                allowed[name] = value
        return allowed

    # Commands

    def obey(self, command: object) -> None:
        """A `PompError` says why not, and then nothing has changed."""
        with self._lock:
            if not (model := self.model) or not self._written:
                raise UsageError("The model does not run yet.")
            match command:
                case {"do": "set", "name": str(name), "value": int() | float() | str() as value}:
                    self._set(model, self._slider(name), value)
                case {"do": "reset", "name": str(name)}:
                    dropped = (name, *self._slider(name).simplex)
                    self._move({key: value for key, value in self._moved.items() if key not in dropped})
                case {"do": "reset"}:
                    self._sliders = sliders_of(behind(self._written), self._unit)
                    self._move({})
                case {"do": "hold", "name": str(name), "held": bool(held)}:
                    (self._held.add if held else self._held.discard)(self._slider(name).name)
                    self._show_values()
                case {"do": "unit", "label": str(label)} if label in model.units:
                    self._unit, self._sliders = label, sliders_of(behind(self._written), label)
                    self._move(self._moved)
                case {"do": "series", "names": list(names)}:
                    known = [name for name in (*model.observation_names, *model.state_names) if name in names]
                    if len(known) > _MOST_PLOTS:
                        raise UsageError(f"At most {_MOST_PLOTS} plots are shown at once.")
                    self._series = known
                    self._show_values()
                    self._simulate()
                case {"do": "duration", "value": int() | float() as value} if 0 < value < 1e15:
                    self._duration = float(value)
                    self._move(self._moved)
                case {"do": "reseed"}:
                    self._seed = derive_seed(self._seed, "again") % 10**9
                    self._move(self._moved)
                case {"do": "filter", "above": int(particles)}:
                    self._filter(particles + 1)
                case {"do": "fit", "nearby": bool(nearby), "alone": bool(alone)}:
                    self._start_fit(model, 1 if nearby else STARTS, alone)
                case {"do": "stop"}:
                    self._stop_fit()
                case _:
                    raise UsageError("The page asked for something that cannot be done.")

    def _slider(self, name: str) -> Slider:
        for slider in self._sliders:
            if slider.name == name:
                return slider
        raise UsageError(f"There is no slider for `{name}`.")

    def _set(self, model: Model, slider: Slider, written: float | str) -> None:
        value = evaluate_text(written) if isinstance(written, str) else finite_number(written, slider.name)
        changes, current = {slider.name: value}, model.params
        if slider.simplex:
            changes = on_simplex({name: current[name] for name in slider.simplex} | changes, [slider.name])
        self._move(self._moved | changes)

    def _move(self, values: Mapping[str, float]) -> None:
        assert self._written
        self.model = self._written.with_params(values)
        current, defaults = self.model.params, self._written.params
        self._moved = {name: value for name, value in current.items() if value != defaults[name]}
        self._sliders = [slider.reaching(current[slider.name]) for slider in self._sliders]
        self._revision += 1
        self._trial = Trial(self.model, self._unit, self._seed, self._threads, self._duration)
        self._filtering.cancel()
        self._is_filtered = False
        self._show_values()
        self._simulate()

    def _show_values(self) -> None:
        trial, panel = self._trial, panel_of(self._trial.model)
        model, current = trial.model, trial.model.params
        controls = {
            "sliders": [
                {"name": s.name, "label": s.label, "own": s.is_own, "scale": s.scale.name, "stops": s.stops}
                for s in self._sliders
            ],
            "index": panel.index if panel else "",
            "units": model.units,
            "unit": self._unit,
            "separable": bool(panel and not panel.is_coupled),
            "observations": model.observation_names,
            "states": model.state_names,
            "has_data": trial.has_data,
            "has_likelihood": trial.has_data and bool(model.observation_names),
        }
        derived = trial.system.derived_of(trial.system.values())
        values = {
            "revision": self._revision,
            "values": [(slider.name, current[slider.name]) for slider in self._sliders],
            "moved": list(self._moved),
            "held": sorted(self._held),
            "derived": [(name, brief(value)) for name, value in derived.items()],
            "lines": self._lines.text(current),
            "series": self._series,
            "duration": self._duration,
            "seed": self._seed,
        }
        self._publish("controls", controls)
        self._publish("values", values)

    # Work

    def _answer(self, topic: str, revision: int, message: Message) -> None:
        self._publish(topic, message | {"revision": revision})

    def _simulate(self) -> None:
        trial, series, answer = self._trial, self._series, partial(self._answer, "paths", self._revision)

        def finish(message: Message) -> None:
            answer(message)
            with self._lock:
                if not self._is_filtered and trial.has_data and trial.model.observation_names:
                    self._filter()

        self._simulating.submit(
            lambda _: finish(messages.paths(trial.simulation(), series)),
            lambda problem: finish(messages.failure(problem)),
        )

    def _filter(self, least: int = 0) -> None:
        trial, kept, answer = self._trial, self._kept, partial(self._answer, "likelihood", self._revision)

        def work(turn: Turn) -> None:
            for result in trial.likelihoods(kept, least):
                answer(messages.likelihood(result, trial.unit))
                if turn.outdated.wait(_REST_SECONDS):
                    return

        self._is_filtered = True
        self._filtering.submit(work, lambda problem: answer(messages.failure(problem)))

    def _start_fit(self, model: Model, starts: int, alone: bool) -> None:
        if self._fitting:
            raise UsageError("A fit is running already.")
        names = {name: name for name in model.parameter_names}  # from the fit's to the page's
        if alone:
            model = model.unit(self._unit)
            names = {slider.label: slider.name for slider in self._sliders if slider.is_own}
        fixed = [name for name in model.parameter_names if name not in names or names[name] in self._held]
        problem, seed = self._problem, self._seed

        def work(turn: Turn) -> None:
            turn.listener = lambda label, done: self._publish("fit", {"stage": label, "done": round(done, 2)})
            try:
                result = fit(model, starts, fixed=fixed, seed=seed, threads=self._threads)
            except KeyboardInterrupt:
                finish({"failure": "It was stopped before any search had ended."})
                return
            assert isinstance(result, FitResult)
            with self._lock:
                self.fit, is_current = result, problem == self._problem
                if is_current and math.isfinite(result.loglik):
                    self._move(
                        self._allowed(self._moved | {new: result.params[old] for old, new in names.items()})
                    )
                finish(messages.fit(result, is_current))

        def finish(message: Message) -> None:
            with self._lock:
                self._fitting = None
                self._publish("fit", message)

        self._publish("fit", {"stage": "Starting", "done": 0})
        self._fitting = Turn(work, lambda problem: finish(messages.failure(problem)))
        in_background(self._fitting.run)

    def _stop_fit(self) -> None:
        if self._fitting:
            self._fitting.outdated.set()

    @property
    def _problem(self) -> object:
        """What decides the likelihood of given parameters."""
        return self._written and (self._written.fingerprint, self._written.constants)
