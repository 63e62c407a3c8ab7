"""The web server: the page's files, its data, commands, metrics and health.

The page polls, and says how much it has seen. So the server keeps nothing per browser, does nothing
for one that is closed, and a slow one gets fewer updates, never old ones.
"""

import asyncio
import importlib.util
import logging
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from evengrid.dashboard.access import Access
from evengrid.dashboard.command_fields import in_words_of_fields, objection_to
from evengrid.dashboard.live import LiveGrid
from evengrid.dashboard.metrics import GridMetrics
from evengrid.dashboard.recorded import RecordedRun
from evengrid_broker.client.process import HealthFile, task_group
from evengrid_broker.protocol.wire import encode
from evengrid_grid.errors import EvengridError
from evengrid_grid.names import id_fault
from evengrid_plant.commands import MAX_COMMAND_BYTES

STATIC = Path(__file__).with_name("static")
# Not from the system's table, which on some machines gives scripts a type that browsers refuse.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    # Plotly writes inline styles. No other page may frame this one and steer a click onto a breaker.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Pages:
    """The handlers of all routes."""

    def __init__(self, source: LiveGrid | RecordedRun) -> None:
        self._source = source
        self._registry = CollectorRegistry()
        self._registry.register(GridMetrics(source))
        self._files = {
            path.relative_to(STATIC).as_posix(): path for path in STATIC.rglob("*") if path.suffix in _TYPES
        }
        self._files["plotly.min.js"] = _plotly_script()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._file),
            web.get("/static/{name:.+}", self._file),
            web.get("/api/grid", self._grid),
            web.get("/api/live", self._news),
            web.get("/api/frame", self._frame),
            web.post("/api/cmd/{levels:.+}", self._command),
            web.get("/metrics", self._metrics),
            web.get("/healthz", self._health),
        ]

    async def _file(self, request: web.Request) -> web.StreamResponse:
        if not (path := self._files.get(request.match_info.get("name", "index.html"))):
            raise web.HTTPNotFound
        return web.FileResponse(path, headers={"Content-Type": f"{_TYPES[path.suffix]}; charset=utf-8"})

    async def _grid(self, request: web.Request) -> web.Response:
        return _json(self._source.description())

    async def _news(self, request: web.Request) -> web.Response:
        live = self._live()
        bus = _number(request, "bus", len(live.network.buses)) if "bus" in request.query else None
        run, samples_seen, entries_seen = (_number(request, key) for key in ("run", "samples", "entries"))
        return _json(live.news(run, samples_seen, entries_seen, bus))

    async def _frame(self, request: web.Request) -> web.Response:
        if not isinstance(recorded := self._source, RecordedRun):
            raise web.HTTPConflict(text="this is a running grid, not a recorded run")
        index = _number(request, "index", len(recorded.frames))
        await recorded.solve(index)
        return _json(recorded.frame(index))

    async def _command(self, request: web.Request) -> web.Response:
        """Pass a command on unchanged, for the plant to judge.

        With `?typed` it comes from the page's fields, and is checked first. `&confirmed` overrules a doubt.
        """
        live = self._live()
        levels = request.match_info["levels"].split("/")
        if request.content_type != "application/json":  # which no form on another site can send
            raise web.HTTPUnsupportedMediaType(text="send a command as application/json")
        if len(levels) > 3:
            raise web.HTTPNotFound(text="no command has so many parts")
        if fault := next(filter(None, map(id_fault, levels)), None):
            raise web.HTTPBadRequest(text=fault)
        try:
            fields = msgspec.json.decode(await request.read(), type=dict[str, Any])
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise web.HTTPBadRequest(text=f"a command is a JSON object: {error}") from None
        is_typed = "typed" in request.query
        is_confirmed = "confirmed" in request.query
        if is_typed and (objection := objection_to(live.network, levels, fields, is_confirmed=is_confirmed)):
            return _json(objection, 422)
        if not live.connected:
            raise web.HTTPServiceUnavailable(text="the broker is out of reach, so nothing was sent")
        try:
            reply = await live.operator.command(levels, fields)
        except EvengridError as error:
            raise web.HTTPGatewayTimeout(text=f"{error}; it may yet carry the command out") from None
        if is_typed and not reply.accepted:
            reply = msgspec.structs.replace(reply, reason=in_words_of_fields(reply.reason))
        return _json(reply, 200 if reply.accepted else 422)

    async def _metrics(self, request: web.Request) -> web.Response:
        write, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=write(self._registry), headers={"Content-Type": content_type})

    async def _health(self, request: web.Request) -> web.Response:
        if isinstance(self._source, LiveGrid):
            with suppress(TimeoutError):  # just after the start, the connection is still being made
                async with asyncio.timeout(1.0):
                    await self._source.operator.link.connected.wait()
        if not _is_healthy(self._source):
            raise web.HTTPServiceUnavailable(text="no broker\n")
        return web.Response(text="ok\n")

    def _live(self) -> LiveGrid:
        if not isinstance(self._source, LiveGrid):
            raise web.HTTPConflict(text="this is a recorded run, not a running grid")
        return self._source


async def serve(
    source: LiveGrid | RecordedRun, listener: socket.socket, access: Access, health: HealthFile
) -> None:
    """Serve until cancelled, or until the broker refuses the first connection or fails its TLS check."""
    app = web.Application(middlewares=[_guard(access)], client_max_size=MAX_COMMAND_BYTES)
    app.add_routes(Pages(source).routes())
    app.on_response_prepare.append(_add_headers)
    logging.getLogger("aiohttp.server").addFilter(_is_server_error)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        async with task_group() as tasks:
            if isinstance(source, LiveGrid):
                tasks.create_task(source.operator.link.run(), name="mqtt link")
            while True:
                if _is_healthy(source):
                    health.beat(time.monotonic())
                await asyncio.sleep(1.0)
    finally:
        await runner.cleanup()


def _guard(access: Access) -> Middleware:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if refusal := access.refusal(request.headers):
            raise web.HTTPForbidden(text=refusal)
        if request.path != "/healthz" and not access.signed_in(request.headers.get("Authorization", "")):
            raise web.HTTPUnauthorized(
                headers={"WWW-Authenticate": 'Basic realm="evengrid"'},
                text="sign in with any user name, and the dashboard's token as the password",
            )
        return await handler(request)

    return guard


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _is_server_error(record: logging.LogRecord) -> bool:
    """A log filter that drops the tracebacks of clients that send garbage or hang up."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ConnectionError))


def _is_healthy(source: LiveGrid | RecordedRun) -> bool:
    """A silent plant leaves the dashboard healthy, since restarting the dashboard would not mend it."""
    return isinstance(source, RecordedRun) or source.connected


def _json(content: object, status: int = 200) -> web.Response:
    return web.Response(body=encode(content), status=status, content_type="application/json")


def _number(request: web.Request, key: str, below: int = 2**62) -> int:
    with suppress(ValueError):
        if 0 <= (number := int(request.query.get(key, "0"))) < below:
            return number
    raise web.HTTPBadRequest(text=f"{key} must be a whole number from 0 to {below - 1}")


def _plotly_script() -> Path:
    """Find plotly.min.js without importing plotly, of which nothing else is needed."""
    spec = importlib.util.find_spec("plotly")
    if spec and spec.origin and (path := Path(spec.origin).parent / "package_data/plotly.min.js").is_file():
        return path
    raise EvengridError("the dashboard's charts need plotly.min.js from the plotly package; reinstall it")
