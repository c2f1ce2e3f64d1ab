"""The HTTP interface. Slow work goes to threads, so that `/healthz` always answers."""

import functools
import json
import sqlite3
from collections.abc import Callable, Mapping
from typing import Any

import anyio
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route

from mtad_jax.errors import InputError
from mtad_jax.service.entity_registry import StoreFailed
from mtad_jax.service.health import STORE, Health
from mtad_jax.service.http.dashboard import Dashboard
from mtad_jax.service.http.exposition import CONTENT_TYPE, Exposition
from mtad_jax.service.http.guard import refused
from mtad_jax.service.http.pushed_rows import TooMuch
from mtad_jax.service.http.receiving import Receiver

LARGEST_BODY = 8 * 2**20
_BYTES_WAITING, _UPLOAD_SECONDS, _READERS = 64 * 2**20, 30, 4
# No form can send these, so a browser asks before it posts one to another site.
_BODY_TYPES = (
    "",
    "application/json",
    "application/x-ndjson",
    "application/jsonl",
    "text/csv",
    "text/tab-separated-values",
)


def _json(content: Any) -> Response:
    return Response(json.dumps(content, allow_nan=False, separators=(",", ":")), media_type="application/json")


class _Pushes:
    """One at a time, in the order that they came."""

    def __init__(self, receiver: Receiver | None, health: Health) -> None:
        self._receiver, self._health, self._bytes, self._turn = receiver, health, 0, anyio.CapacityLimiter(1)

    def _score(self, body: bytes, entity: str | None) -> Response:
        assert self._receiver
        try:
            answers = self._receiver.receive(body, entity)
        except StoreFailed as error:
            self._health.fail(STORE, error)
            return refused(503, f"{error} Nothing was stored.", Retry_After="10")
        self._health.succeed(STORE)
        return _json(answers)

    async def _answer(self, request: Request, body: bytearray) -> Response:
        too_large = f"a body may hold {LARGEST_BODY // 2**20} MiB, and this one is larger. Send the rows in parts."
        if int(request.headers.get("content-length", 0)) > LARGEST_BODY:
            return refused(413, too_large)
        with anyio.move_on_after(_UPLOAD_SECONDS) as upload:
            async for chunk in request.stream():
                body += chunk
                self._bytes += len(chunk)
                if len(body) > LARGEST_BODY:
                    return refused(413, too_large)
                if self._bytes > _BYTES_WAITING:
                    return refused(429, "too many rows are waiting to be scored. Send these again.", Retry_After="5")
        if upload.cancelled_caught:
            return refused(
                408, f"the body took over {_UPLOAD_SECONDS} s to come. Send less at once.", Connection="close"
            )
        entity = request.query_params.get("entity")
        return await anyio.to_thread.run_sync(self._score, bytes(body), entity, limiter=self._turn)

    async def post(self, request: Request) -> Response:
        if self._receiver is None:
            return refused(409, "this service reads Prometheus, and takes no rows. Start one with --model alone.")
        kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
        if kind not in _BODY_TYPES or request.headers.get("content-encoding", "identity") != "identity":
            return refused(415, "send the rows uncompressed, with Content-Type: application/json or text/csv.")
        body = bytearray()
        try:
            return await self._answer(request, body)
        finally:
            self._bytes -= len(body)


def _refusal(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        routes = "GET /, /metrics, /healthz, /readyz and /api/v1/events, and POST /api/v1/rows"
        return refused(error.status_code, f"{error.detail}. The routes are {routes}.", **(error.headers or {}))
    if isinstance(error, sqlite3.Error):
        return refused(503, f"the store can't be read: {error}. Check its disk.")
    return refused(413 if isinstance(error, TooMuch) else 400, str(error))


def application(dashboard: Dashboard, exposition: Exposition, receiver: Receiver | None, health: Health) -> Starlette:
    readers, page = anyio.CapacityLimiter(_READERS), functools.cache(dashboard.page)

    def reading(path: str, answer: Callable[[Mapping[str, str]], Response]) -> Route:
        async def endpoint(request: Request) -> Response:
            return await anyio.to_thread.run_sync(answer, dict(request.query_params), limiter=readers)

        return Route(path, endpoint)

    async def alive(request: Request) -> Response:
        return PlainTextResponse("alive\n")

    async def ready(request: Request) -> Response:
        return PlainTextResponse("ready\n") if health.ready else PlainTextResponse("no model is scoring yet\n", 503)

    routes = [
        Route("/healthz", alive),
        Route("/readyz", ready),
        Route("/api/v1/rows", _Pushes(receiver, health).post, methods=["POST"]),
        reading("/", lambda query: HTMLResponse(page())),
        reading("/metrics", lambda query: Response(exposition.text(), media_type=CONTENT_TYPE)),
        reading("/api/v1/events", lambda query: _json(dashboard.events(query))),
        reading("/api/v1/status", lambda query: _json(dashboard.status())),
        reading("/api/v1/charts", lambda query: _json(dashboard.charts(query))),
    ]
    handlers: Any = dict.fromkeys((InputError, HTTPException, ClientDisconnect, sqlite3.Error), _refusal)
    return Starlette(
        routes=routes, middleware=[Middleware(GZipMiddleware, compresslevel=1)], exception_handlers=handlers
    )
