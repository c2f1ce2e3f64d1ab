"""The HTTP interface. Slow work goes to threads, so that `/healthz` always answers."""

import functools
import json
import re
import sqlite3
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import anyio
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route

from mtad_jax.errors import InputError, listing, require, require_known
from mtad_jax.service.entity_registry import StoreFailed
from mtad_jax.service.health import STORE, Health
from mtad_jax.service.http.dashboard import Dashboard, event_fields
from mtad_jax.service.http.exposition import CONTENT_TYPE, Exposition
from mtad_jax.service.http.guard import refused
from mtad_jax.service.http.pushed_rows import TooMuch
from mtad_jax.service.store.records import VERDICTS, StoredEvent
from mtad_jax.service.verdicts import NoSuchEvent

LARGEST_BODY, _LARGEST_VERDICT = 8 * 2**20, 1024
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


class Writes(NamedTuple):
    receive: Callable[[bytes, str | None], list[dict[str, Any]]] | None  # None if the service takes no rows
    judge: Callable[[int, str | None], StoredEvent]


def _verdict_in(body: bytes) -> str | None:
    form = f'send {{"verdict": "real"}}, with one of {listing(VERDICTS)}, or with null to take a verdict back.'
    try:
        content = json.loads(body)
    except (ValueError, RecursionError):
        raise InputError(f"the body isn't JSON. Please {form}") from None
    require(
        isinstance(content, dict) and set(content) == {"verdict"}, f"the body must hold a verdict alone. Please {form}"
    )
    if (verdict := content["verdict"]) is not None:
        require_known("verdict", verdict, VERDICTS)
    return verdict


class _Posts:
    """One at a time, in the order that they came."""

    def __init__(self, writes: Writes, health: Health) -> None:
        self._writes, self._health, self._bytes, self._turn = writes, health, 0, anyio.CapacityLimiter(1)

    def _write(self, write: Callable[[bytes], Any], body: bytes) -> Response:
        try:
            answer = write(body)
        except StoreFailed as error:
            self._health.fail(STORE, error)
            return refused(503, f"{error} Nothing was stored.", Retry_After="10")
        self._health.succeed(STORE)
        return _json(answer)

    async def _answer(self, request: Request, write: Callable[[bytes], Any], largest: int, too_large: str) -> Response:
        if int(request.headers.get("content-length", 0)) > largest:
            return refused(413, too_large)
        body = bytearray()
        try:
            with anyio.move_on_after(_UPLOAD_SECONDS) as upload:
                async for chunk in request.stream():
                    body += chunk
                    self._bytes += len(chunk)
                    if len(body) > largest:
                        return refused(413, too_large)
                    if self._bytes > _BYTES_WAITING:
                        return refused(429, "too many rows are waiting to be scored. Send this again.", Retry_After="5")
            if upload.cancelled_caught:
                slow = f"the body took over {_UPLOAD_SECONDS} s to come. Send less at once."
                return refused(408, slow, Connection="close")
            return await anyio.to_thread.run_sync(self._write, write, bytes(body), limiter=self._turn)
        finally:
            self._bytes -= len(body)

    @staticmethod
    def _is_one_of(request: Request, kinds: tuple[str, ...]) -> bool:
        kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
        return kind in kinds and request.headers.get("content-encoding", "identity") == "identity"

    async def rows(self, request: Request) -> Response:
        if (receive := self._writes.receive) is None:
            return refused(409, "this service reads Prometheus, and takes no rows. Start one with --model alone.")
        if not self._is_one_of(request, _BODY_TYPES):
            return refused(415, "send the rows uncompressed, with Content-Type: application/json or text/csv.")
        too_large = f"a body may hold {LARGEST_BODY // 2**20} MiB, and this one is larger. Send the rows in parts."
        entity = request.query_params.get("entity")
        return await self._answer(request, lambda body: receive(body, entity), LARGEST_BODY, too_large)

    async def verdict(self, request: Request) -> Response:
        if not re.fullmatch(r"[0-9]{1,15}", number := request.path_params["event"]):
            return refused(404, f"an event's id is a whole number, not {number[:40]!r}. GET /api/v1/events lists them.")
        if not self._is_one_of(request, _BODY_TYPES[:2]):
            return refused(415, "send the verdict uncompressed, with Content-Type: application/json.")

        def judge(body: bytes) -> dict[str, Any]:
            return event_fields(self._writes.judge(int(number), _verdict_in(body)))

        return await self._answer(request, judge, _LARGEST_VERDICT, "the body is too large. Send the verdict alone.")


def _refusal(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        routes = (
            "GET /, /metrics, /healthz, /readyz and /api/v1/events, and POST /api/v1/rows and /api/v1/events/ID/verdict"
        )
        return refused(error.status_code, f"{error.detail}. The routes are {routes}.", **(error.headers or {}))
    if isinstance(error, sqlite3.Error):
        return refused(503, f"the store can't be read: {error}. Check its disk.")
    return refused(413 if isinstance(error, TooMuch) else 404 if isinstance(error, NoSuchEvent) else 400, str(error))


def application(dashboard: Dashboard, exposition: Exposition, writes: Writes, health: Health) -> Starlette:
    posts = _Posts(writes, health)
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
        Route("/api/v1/rows", posts.rows, methods=["POST"]),
        Route("/api/v1/events/{event}/verdict", posts.verdict, methods=["POST"]),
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
