"""The page's server. Other users of this computer can reach it, and so can any site in the browser.

So it answers only the page and its socket, and only to whoever has the secret and has come by our address.
"""

import asyncio
import contextlib
import hmac
import logging
import secrets
import signal
import socket
import sys
import threading
import webbrowser
from collections.abc import Iterator
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.resources import Resources
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets
from tornado.web import ErrorHandler, OutputTransform

from ...errors import FlashError
from .page import Page
from .review import Review

_LOOPBACK = "127.0.0.1"
_LAST_PORT = 65_535
_HEADERS = {
    # Bokeh's code is in the page itself, and builds its callbacks from text.
    "Content-Security-Policy": "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; "
    "style-src 'unsafe-inline'; img-src data: blob:; connect-src 'self'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class _WithHeaders(OutputTransform):
    def transform_first_chunk(self, status_code: int, headers: Any, chunk: bytes, finishing: bool) -> Any:
        headers.update(_HEADERS)
        return status_code, headers, chunk


class _Guarded(BokehTornado):
    def __init__(self, review: Review, port: int) -> None:
        secret = secrets.token_urlsafe(24)
        self.address = f"http://{_LOOPBACK}:{port}/{secret}/"
        self._paths = [f"/{secret}/".encode(), f"/{secret}/ws".encode()]
        self._hosts = [f"{_LOOPBACK}:{port}", f"localhost:{port}"]
        super().__init__(
            {"/": Application(FunctionHandler(lambda document: Page(review, document).open()))},
            prefix=secret,
            extra_websocket_origins=self._hosts,
            include_headers=[],
            include_cookies=[],
        )
        self.add_transform(_WithHeaders)

    def resources(self, absolute_url: Any = None) -> Resources:
        return Resources(mode="inline", components=["bokeh", "bokeh-widgets"])

    def _allows(self, request: HTTPServerRequest) -> bool:
        host = request.headers.get("Host")
        is_ours = host in self._hosts and request.headers.get("Origin") in (None, f"http://{host}")
        return is_ours and any(hmac.compare_digest(request.path.encode(), path) for path in self._paths)

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> Any:
        if not self._allows(request):
            return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})
        return super().find_handler(request, **options)


@contextlib.contextmanager
def listening(port: int) -> Iterator[socket.socket]:
    if not 0 <= port <= _LAST_PORT:
        raise FlashError(f"--port must lie between 0 and {_LAST_PORT}; give 0 to take a free one.")
    try:
        (listener,) = bind_sockets(port, _LOOPBACK, family=socket.AF_INET)
    except OSError as error:
        raise FlashError(
            f"--port {port} cannot be used ({error.strerror}); give 0 to take a free one."
        ) from None
    with listener:
        yield listener


async def _until_interrupted(review: Review, listener: socket.socket, opens_browser: bool) -> None:
    application = _Guarded(review, listener.getsockname()[1])
    application.initialize(IOLoop.current())
    application.start()
    server = HTTPServer(application)
    server.add_socket(listener)

    loop = asyncio.get_running_loop()
    interrupted = asyncio.Event()
    earlier = signal.signal(signal.SIGINT, lambda *_: loop.call_soon_threadsafe(interrupted.set))
    try:
        print("The page is at this address, until Ctrl-C ends it:", file=sys.stderr, flush=True)
        print(application.address, flush=True)
        if opens_browser:  # some browsers return only when they are closed
            threading.Thread(target=webbrowser.open, args=[application.address], daemon=True).start()
        await interrupted.wait()
    finally:
        signal.signal(signal.SIGINT, earlier)
        review.listeners.clear()
        server.stop()


def serve(review: Review, listener: socket.socket, opens_browser: bool) -> None:
    """Until Ctrl-C."""
    # A refused request is no news, and what it asked for is a stranger's text.
    for name in ("tornado.access", "tornado.general"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    asyncio.run(_until_interrupted(review, listener, opens_browser))
