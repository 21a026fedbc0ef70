"""The page's files and its socket, for this machine alone and for whoever has the address."""

from __future__ import annotations

import asyncio
import json
import secrets
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib.resources import files

from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, Finish, RequestHandler
from tornado.websocket import WebSocketClosedError, WebSocketHandler

from pompdsl.errors import PompError, UsageError
from pompdsl.exploring.messages import Message
from pompdsl.exploring.workers import in_background

_LOOPBACK = "127.0.0.1"
_LONGEST_COMMAND = 2**16
# All that is ever served. No part of an address is used as a path.
_FILES = {
    "": ("pompdsl.exploring", "page/index.html", "text/html"),
    "page.css": ("pompdsl.exploring", "page/page.css", "text/css"),
    "plotly.js": ("plotly", "package_data/plotly.min.js", "text/javascript"),
} | {
    f"{name}.js": ("pompdsl.exploring", f"page/{name}.js", "text/javascript")
    for name in ("page", "elements", "listing", "plots", "sliders")
}


class Server:
    """It runs on a thread of its own, so that a notebook's loop is left alone."""

    def __init__(self, port: int) -> None:
        try:
            self._sockets = bind_sockets(port, _LOOPBACK)
        except OSError as problem:
            raise UsageError(
                f"Cannot listen on port {port}: {problem.strerror}. Give another, or none."
            ) from None
        port = self._sockets[0].getsockname()[1]
        self.hosts = {f"{name}:{port}" for name in (_LOOPBACK, "localhost")}
        self.token, self.tickets = secrets.token_urlsafe(24), set[str]()
        self._root = f"http://{_LOOPBACK}:{port}"
        self.url = f"{self._root}/{self.token}/"
        self.pages: set[_Socket] = set()
        self.latest: dict[str, str] = {}
        self._loop = asyncio.SelectorEventLoop()  # which tornado needs, and Windows does not default to
        self._stopping, self._stopped = asyncio.Event(), threading.Event()
        self.obey: Callable[[object], None] = lambda command: None
        in_background(self._run)

    def ticket(self) -> str:
        """An address that leads to the page once. A browser's command line can be read by other users."""
        self.tickets.add(ticket := secrets.token_urlsafe(24))
        return f"{self._root}/{ticket}/"

    def publish(self, topic: str, message: Message) -> None:
        """From any thread. A page that opens later gets the latest of each topic."""
        with suppress(RuntimeError):  # closed
            self._loop.call_soon_threadsafe(self._tell_all, topic, json.dumps(message | {"topic": topic}))

    def close(self) -> None:
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._stopping.set)
        self._stopped.wait()

    def _tell_all(self, topic: str, text: str) -> None:
        if self.latest.get(topic) != text:
            self.latest[topic] = text
            for page in self.pages:
                page.tell(text)

    def _run(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(self._serve())
        finally:
            self._stopped.set()

    async def _serve(self) -> None:
        application = Application(
            [(r"/[^/]*/socket", _Socket, {"server": self}), (r".*", _File, {"server": self})],
            log_function=lambda handler: None,  # addresses hold the token
            websocket_max_message_size=_LONGEST_COMMAND,
        )
        server = HTTPServer(application, max_body_size=_LONGEST_COMMAND)
        server.add_sockets(self._sockets)
        await self._stopping.wait()
        server.stop()
        for page in list(self.pages):
            page.close()
        await server.close_all_connections()
        for _ in range(50):
            await asyncio.sleep(0.01 * bool(self.pages))


class _Guarded(RequestHandler):
    def initialize(self, server: Server) -> None:
        self.server = server

    def set_default_headers(self) -> None:
        self.clear_header("Server")
        self.set_header("Cache-Control", "no-store")
        self.set_header("Referrer-Policy", "no-referrer")
        self.set_header("X-Content-Type-Options", "nosniff")

    def prepare(self) -> None:
        """Another site can make a browser ask for this port, even under its own name, but not with these headers."""
        host, origin = self.request.headers.get("Host"), self.request.headers.get("Origin")
        if host not in self.server.hosts or origin not in (None, f"http://{host}"):
            self.refuse(403, "This page is served only to this machine, under the address that pompdsl gave.")
        _, token, *_ = *self.request.path.split("/"), ""
        if token in self.server.tickets:
            self.server.tickets.remove(token)
            self.redirect(f"/{self.server.token}/")
        elif not secrets.compare_digest(token.encode(), self.server.token.encode()):
            self.refuse(403, "This address lacks the token. Use the whole address that pompdsl gave.")

    def refuse(self, status: int, reason: str) -> None:
        self.set_status(status)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        raise Finish(reason)


class _File(_Guarded):
    def get(self) -> None:
        _, slash, name = self.request.path[1:].partition("/")
        if not slash:
            return self.redirect(f"/{self.server.token}/")
        if name not in _FILES:
            self.refuse(404, "There is no such file.")
        package, path, kind = _FILES[name]
        self.set_header("Content-Type", f"{kind}; charset=utf-8")
        self.set_header(
            "Content-Security-Policy",
            "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src data: blob:; "
            f"connect-src ws://{self.request.host}; base-uri 'none'; form-action 'none'",
        )
        self.write(files(package).joinpath(path).read_bytes())


class _Socket(_Guarded, WebSocketHandler):
    def open(self, *_: str, **__: str) -> None:
        self.set_nodelay(True)
        self.server.pages.add(self)
        for text in self.server.latest.values():
            self.tell(text)

    def on_close(self) -> None:
        self.server.pages.discard(self)

    def on_message(self, message: str | bytes) -> None:
        try:
            self.server.obey(json.loads(message))
        except (PompError, ValueError, RecursionError, OverflowError) as problem:
            self.tell(json.dumps({"topic": "refusal", "text": str(problem)}))

    def tell(self, text: str) -> None:
        with suppress(WebSocketClosedError):
            # Looking at the outcome keeps asyncio from reporting a tab that was closed meanwhile.
            self.write_message(text).add_done_callback(lambda sent: sent.cancelled() or sent.exception())
