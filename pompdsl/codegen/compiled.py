"""A resolved model and its data, with the machine code to run them."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np

from pompdsl.arguments import one_of
from pompdsl.codegen.cache import cache_folder, digest, write_whole
from pompdsl.codegen.generate import Generated, generate
from pompdsl.data.dataset import Dataset
from pompdsl.data.timetable import Planner, Timetable
from pompdsl.errors import UsageError
from pompdsl.language.diagnostics import ModelError
from pompdsl.language.model import ResolvedModel
from pompdsl.language.values import Values

MOST_STIFF_ROWS = 300
_TIMETABLES_KEPT = 64


def kernel(name: str, arguments: str) -> Callable[..., int]:
    """`machine.kernel`. Importing that loads llvmlite, which commands that run nothing can do without."""
    from pompdsl.codegen import machine

    return machine.kernel(name, arguments)


class Program:
    """One generated module. Each of its functions is compiled, or loaded, when it is first needed."""

    def __init__(self, generated: Generated, replacement: str | None = None) -> None:
        self.generated = generated
        self.source = replacement or generated.source()
        self.key = digest(replacement) if replacement else generated.key
        self.stiff_part: Program | None = None

    @cached_property
    def path(self) -> Path:
        """The source in the cache folder. It is there to be read; what runs is the text in memory."""
        from pompdsl.codegen import machine

        path = cache_folder() / "models" / f"{digest(self.key, machine.library_key())}.py"
        try:
            current = path.read_bytes() == self.source.encode()
        except OSError:
            current = False
        if not current:
            write_whole(path, self.source.encode())
        return path

    @cached_property
    def _namespace(self) -> dict[str, Callable[..., None] | str]:
        namespace: dict[str, Callable[..., None] | str] = {"__name__": "pompdsl_model"}
        exec(compile(self.source, str(self.path), "exec", dont_inherit=True), namespace)
        return namespace

    def function(self, name: str) -> Callable[..., None]:
        function = self._namespace.get(name)
        if not (callable(function) and getattr(function, "is_component", False)):
            raise UsageError(f"The code has no `{name}`. Save all of it with `pompdsl show MODEL --code`.")
        return function

    def address(self, name: str) -> int:
        """0 for a function that this model does not need."""
        from pompdsl.codegen import machine

        if name not in self.generated.functions:
            return 0
        _ = self.path
        return machine.load(f"{name}_{self.key}", lambda: self.function(name))

    def functions_for(self, component: str | None) -> list[str]:
        """The functions that make up a component; with None, all."""
        if component is not None:
            one_of(component, "The component", ("rinit", "rprocess", "dmeasure", "rmeasure"))
        wanted = {component, "derivatives", "events"} if component == "rprocess" else {component}
        wanted |= {sender for name in wanted if name for sender in self.generated.senders(name)}
        return [name for name in self.generated.functions if component is None or name in wanted]


class CompiledModel:
    """`code` replaces the generated source wherever parameters are shared by all particles."""

    def __init__(self, resolved: ResolvedModel, dataset: Dataset, code: str | None = None) -> None:
        self.resolved, self.dataset, self.code = resolved, dataset, code
        self.planner = Planner(resolved)
        self._programs: dict[bool, Program] = {}
        self._timetables: dict[tuple[float, ...], Timetable] = {}
        self._lock = threading.Lock()

    def program(self, *, varying: bool = False) -> Program:
        """With `varying`, each particle has parameters of its own."""
        if varying and self.code:
            raise UsageError(
                "Saved code serves `simulate` and `pfilter`; this method needs the model's own code."
            )
        with self._lock:
            if varying not in self._programs:
                self._programs[varying] = Program(
                    generate(self.resolved, self.planner, varying=varying), self.code
                )
            return self._programs[varying]

    def stiff_part(self, program: Program) -> Program | None:
        """The Jacobian that goes with a program. There is none for a huge model, or for code that was edited."""
        storage = program.generated.storage
        if storage.integrated_rows > MOST_STIFF_ROWS or program.source != program.generated.source():
            return None
        with self._lock, contextlib.suppress(ModelError):
            if program.stiff_part is None:
                program.stiff_part = Program(
                    generate(self.resolved, self.planner, varying=storage.varying, stiff=True)
                )
        return program.stiff_part

    def with_dataset(self, dataset: Dataset) -> CompiledModel:
        other = CompiledModel(self.resolved, dataset, self.code)
        other.planner, other._programs, other._lock = self.planner, self._programs, self._lock
        return other

    def timetable(
        self,
        values: dict[str, float],
        times: np.ndarray | None = None,
        start: float | None = None,
        *,
        observes: bool = True,
    ) -> Timetable:
        planner = self.planner
        if times is not None or start is not None:
            return planner.plan(Values(self.resolved, values), self.dataset, times, start, observes=observes)
        key = tuple(
            values[name]
            for name in planner.timing_inputs
            + planner.start_inputs
            + planner.threshold_inputs
            + planner.lag_constants
        )
        timetable = self._timetables.get(key)
        if timetable is None:
            if len(self._timetables) >= _TIMETABLES_KEPT:
                self._timetables = {}
            timetable = self._timetables[key] = planner.plan(Values(self.resolved, values), self.dataset)
        return timetable
