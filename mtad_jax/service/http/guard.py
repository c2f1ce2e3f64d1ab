"""Who may talk to the service: the token's holders if there is one, and never a web page on another site."""

import base64
import hmac
import ipaddress
import socket
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mtad_jax.service.config import ServiceConfig, is_loopback

_WITHOUT_TOKEN = ("/healthz", "/readyz")
_ALWAYS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


def refused(status: int, message: str, **headers: str) -> Response:
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    return JSONResponse({"error": message.encode(errors="replace").decode()}, status, named)


def _host_name(authority: str) -> str:
    try:
        return (urlsplit(f"//{authority}").hostname or "").rstrip(".")
    except ValueError:
        return ""


def _is_address(name: str) -> bool:
    try:
        return bool(ipaddress.ip_address(name).version)
    except ValueError:
        return False


class Guard:
    def __init__(self, app: ASGIApp, config: ServiceConfig, token: str | None) -> None:
        self._app, self._token, self._is_local = app, token, is_loopback(config.host)
        self._external = urlsplit(config.external_url or "").netloc.lower()
        named = [config.host, *(config.options.get("allow_host") or ()), *[socket.gethostname()] * (not self._is_local)]
        self._names = {_host_name(name) for name in (*named, self._external)} - {""}

    def _is_ours(self, name: str) -> bool:
        """Another site can point its own name at this machine, and its pages then count as ours to the browser."""
        return name in self._names or is_loopback(name) or (not self._is_local and _is_address(name))

    def _has_token(self, header: str) -> bool:
        """A browser sends it as the password of any user."""
        scheme, _, given = header.partition(" ")
        offered = given.strip().encode("latin-1")
        if scheme.lower() == "basic":
            try:
                offered = base64.b64decode(offered).partition(b":")[2]
            except ValueError:
                return False
        return scheme.lower() in ("basic", "bearer") and hmac.compare_digest(offered, (self._token or "").encode())

    def _is_foreign(self, scope: Scope, headers: Headers) -> bool:
        """A link from another site, as in an alert, may open the page."""
        origin, hosts = headers.get("origin"), {headers.get("host", "").lower(), self._external} - {""}
        if origin is not None and origin.lower().partition("://")[2] not in hosts:
            return True
        is_link = scope["method"] == "GET" and headers.get("sec-fetch-dest") == "document"
        return headers.get("sec-fetch-site", "none") not in ("none", "same-origin") and not is_link

    def _refusal(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        name = _host_name(headers.get("host", "localhost"))
        if not self._token and not self._is_ours(name):
            return refused(
                403, f"this service isn't known as {name[:100]!r}. Pass that to --allow-host if it should be."
            )
        if self._is_foreign(scope, headers):
            return refused(403, "pages on other sites may not use this service. Behind a proxy, pass --external-url.")
        if (
            self._token
            and scope["path"] not in _WITHOUT_TOKEN
            and not self._has_token(headers.get("authorization", ""))
        ):
            message = "send the token as `Authorization: Bearer TOKEN`, or as the password of any user."
            return refused(401, message, WWW_Authenticate='Basic realm="mtad", charset="UTF-8"')
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_ALWAYS)
            await send(message)

        await (self._refusal(scope) or self._app)(scope, receive, send_guarded)
