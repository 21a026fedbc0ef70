"""`explore`, and the handle that it gives."""

from __future__ import annotations

import os
import time
import webbrowser
from typing import Self

from pompdsl.arguments import whole_number
from pompdsl.data.files.opening import TableSource
from pompdsl.data.load import GivenData
from pompdsl.errors import UsageError
from pompdsl.exploring.following import Origin
from pompdsl.exploring.server import Server
from pompdsl.exploring.session import Session
from pompdsl.exploring.workers import in_background
from pompdsl.inference.core.space import Fixed
from pompdsl.inference.fitting.fit_result import FitResult
from pompdsl.language.frontend import read_source
from pompdsl.model.loading import FilePath, ready_models
from pompdsl.model.model import Model
from pompdsl.model.system import Params
from pompdsl.runs.seeds import choose_seed


class Explorer:
    """A page that is being served at `url`, until `close` or the end of a `with`. A notebook shows it in place."""

    def __init__(self, server: Server, session: Session) -> None:
        self._server, self._session = server, session
        self.url = server.url

    @property
    def model(self) -> Model | None:
        """With the values that the sliders now have. None until the file has been free of errors."""
        return self._session.model

    @property
    def fit(self) -> FitResult | None:
        """The last one that was run on the page."""
        return self._session.fit

    def show(self, *, browser: bool = True) -> None:
        """For a script: open the page, and serve it until Ctrl-C. Values that were moved are then printed."""
        print(f"The page is at {self.url}\nPress Ctrl-C to stop.", flush=True)
        try:
            if browser:
                in_background(lambda: webbrowser.open(self._server.ticket()))
            while not self._session.closed.is_set():
                time.sleep(0.2)  # on Windows, Ctrl-C does not end a wait for an event
        except KeyboardInterrupt:
            self.close()
        if lines := self._session.param_lines:
            print(f"\nThe sliders were left at:\n{lines}", flush=True)

    def close(self) -> None:
        """Stop the server. A fit that is running stops too, and leaves its best point in `model`."""
        self._session.close()
        self._server.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return "<Explorer, closed>" if self._session.closed.is_set() else f"<Explorer at {self.url}>"

    def _repr_html_(self) -> str | None:
        if self._session.closed.is_set():
            return None
        return (
            f'<iframe src="{self.url}" title="pompdsl explore" allow="clipboard-write" '
            'style="width:100%;height:760px;border:1px solid #dde2e8;border-radius:6px"></iframe>'
            f'<a href="{self.url}" target="_blank" rel="noreferrer">Open in a tab of its own</a>'
        )


def explore(
    model: Model | FilePath,
    data: GivenData = None,
    *,
    covariates: TableSource | None = None,
    params: Params = None,
    fixed: Fixed = None,
    process: str | None = None,
    step: str | float | None = None,
    port: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Explorer:
    """Serve a page with a slider for each parameter, simulations over the data, the likelihood and a fit.

    `model` is a model, or a path with the arguments of `load`; the file may have mistakes, and is followed as it
    is saved. `fixed` parameters start out held. It returns at once: in a script, call `show` on the result.
    """
    if isinstance(model, str | os.PathLike) and "\n" not in str(model):
        path = model if os.path.isfile(model) else ready_models().get(str(model), model)
        origin = Origin(read_source(path), data, covariates, params, process, step)
    elif not isinstance(model, Model):
        raise UsageError(
            "explore takes a model or the path of a .pomp file; for a model's text, use pompdsl.compile."
        )
    elif any(each is not None for each in (data, covariates, process, step)):
        raise UsageError("data, covariates, process and step go with a path. This model is loaded already.")
    else:
        origin = Origin.of(model if params is None else model.with_params(params))
    if (port := 0 if port is None else whole_number(port, "port", 0)) > 65535:
        raise UsageError(f"A port is at most 65535, not {port}.")
    seed, threads = choose_seed(seed), None if threads is None else whole_number(threads, "threads")
    server = Server(port)
    session = Session(origin, server.publish, seed, threads)
    explorer, server.obey = Explorer(server, session), session.obey
    try:
        session.start(fixed)
    except BaseException:
        explorer.close()
        raise
    return explorer
