"""The live page. The run only leaves its newest result here; all else happens on the server's threads."""

import socket
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import Self

import uvicorn
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, Response
from starlette.routing import Route

from dnspe.errors import InputError
from dnspe.experiment.experiment import Experiment
from dnspe.results.result import Result
from dnspe.theory import curves as theory
from dnspe_coordinator.options import Web
from dnspe_coordinator.web import page
from dnspe_coordinator.web.guard import HostGuard
from dnspe_coordinator.web.metrics import RunCollector

DEFAULT_PORT = 8050
_VIEWER_SECONDS = 5.0  # A browser that asked this recently is still watching, and gets as long for the last view.


class LivePage:
    def __init__(self, web: Web, experiment: Experiment | None) -> None:
        self._listener = _listen(web.host, web.port)
        host = "127.0.0.1" if web.host == "0.0.0.0" else web.host
        self.url = web.url or f"http://{host}:{self._listener.getsockname()[1]}/"
        self._experiment = experiment
        self._predictions: dict[str, theory.Prediction] | None = None
        self._result: Result | None = None
        self._news = "Starting."
        self._cached: tuple[Result | None, dict[int | None, str]] = (None, {})
        self._building = threading.Lock()
        self._asked = self._served = -_VIEWER_SECONDS
        self._registry = CollectorRegistry()
        self._registry.register(RunCollector(lambda: self._result))
        files = {
            "page.js": page.ASSETS / "page.js",
            "page.css": page.ASSETS / "page.css",
            "plotly.min.js": page.plotly_script(),
        }
        routes = [
            Route("/", lambda request: HTMLResponse(page.live_page())),
            Route("/view", self._view),
            Route(
                "/metrics", lambda request: Response(generate_latest(self._registry), media_type=CONTENT_TYPE_LATEST)
            ),
            *(_file_route(name, path) for name, path in files.items()),
        ]
        app = HostGuard(Starlette(routes=routes), [web.host, *web.names])
        self._server = uvicorn.Server(
            uvicorn.Config(app, log_level="critical", lifespan="off", timeout_graceful_shutdown=2)
        )
        self._thread = threading.Thread(target=self._server.run, args=([self._listener],), daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        ended = time.monotonic()
        # Viewers of a running page ask several times a second, and stop once they have the last view.
        while self._result and self._result.status != "running" and time.monotonic() < ended + _VIEWER_SECONDS:
            if time.monotonic() - self._asked > _VIEWER_SECONDS or (
                None in self._cached[1] and time.monotonic() - self._served > 1
            ):
                break
            time.sleep(0.05)
        self._server.should_exit = True
        self._thread.join(5)

    def show(self, result: Result | None, news: str = "") -> None:
        self._result, self._news = result, news

    def _view(self, request: Request) -> Response:
        asked = request.query_params.get("node", "0")
        with self._building:
            result = self._result
            self._asked = self._served = time.monotonic()
            if result is None:
                return Response(page.to_json(page.waiting_view(self._news)), media_type="application/json")
            if self._cached[0] is not result:
                self._cached = (result, {})
            node = (int(asked) if asked.isdecimal() and len(asked) < 9 else 0) if result.status == "running" else None
            views = self._cached[1]
            if node not in views:
                views[node] = page.to_json(page.result_view(self._with_theory(result), node))
                self._served = time.monotonic()
            return Response(views[node], media_type="application/json")

    def _with_theory(self, result: Result) -> Result:
        if self._experiment is None or result.status != "running":
            return result
        if self._predictions is None:
            self._predictions = theory.predictions(self._experiment, self._experiment.steps)
        result = replace(result, theory={}, notes=list(result.notes))
        theory.annotate(self._experiment, result, self._predictions)
        return result


def _file_route(name: str, path: Path) -> Route:
    return Route(f"/{name}", lambda request: FileResponse(path))


def _listen(host: str, port: int | None) -> socket.socket:
    """Without a port of the user's choice: the usual one, or any if that is taken."""
    try:
        return socket.create_server((host, DEFAULT_PORT if port is None else port))
    except (OSError, OverflowError) as error:
        if port is None:
            return _listen(host, 0)
        raise InputError(
            f"Cannot serve the page on {host}:{port}: {error}. Choose another --web-port or --web-host."
        ) from None
