"""HTTP clients for Prometheus and Alertmanager, and their failures in words that hold no secret."""

import os
import re
import ssl
from collections.abc import Generator
from pathlib import Path
from typing import Any

import httpx

from mtad_jax import __version__
from mtad_jax.errors import InputError, require
from mtad_jax.service.config import Server, is_loopback


class Unavailable(InputError):
    """A failure that may pass."""


class ServerFault(Unavailable):
    """The server is there, and has failed at this request."""


class TooSlow(Unavailable):
    """A smaller request might have been answered in time."""


def secret(file: Path | None, variable: str) -> str | None:
    try:
        text = (file.read_text(encoding="utf-8-sig") if file else os.environ.get(variable, "")).strip()
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it isn't text"
        raise InputError(f"can't read the secret in {file}: {cause}. Check the path.") from None
    require(text or not file, f"{file} is empty. Put the secret in it.")
    require(text.isprintable(), f"{file or variable} must hold the secret alone, on one line.")
    return text or None


class _Credentials(httpx.Auth):
    """Read for each request, so that a secret can be replaced while the service runs."""

    def __init__(self, server: Server) -> None:
        self._server = server

    def header(self) -> str | None:
        server, prefix, url = self._server, f"MTAD_{self._server.kind.upper()}", httpx.URL(self._server.url)
        if token := secret(server.token_file, f"{prefix}_TOKEN"):
            require(token.isascii(), f"the token for {server.kind} has characters that HTTP can't carry. Check it.")
            return f"Bearer {token}"
        user, password = server.user or url.username, secret(server.password_file, f"{prefix}_PASSWORD") or url.password
        require(user or not password, f"there is a password for {server.kind}, and no user. Pass --{server.kind}-user.")
        basic = httpx.BasicAuth(user, password).auth_flow(httpx.Request("GET", server.address))
        return next(basic).headers["Authorization"] if user else None

    def auth_flow(self, request: httpx.Request) -> Generator[httpx.Request, httpx.Response, None]:
        if header := self.header():
            request.headers["Authorization"] = header
        yield request


def _trusted(server: Server) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=server.ca_file)
    except OSError as error:
        raise InputError(f"can't read certificates from {server.ca_file}. Pass a PEM file.") from error


def brief(text: object) -> str:
    return " ".join(str(text).split())[:300]


class Connection:
    def __init__(self, server: Server, seconds: float) -> None:
        self.server, self.title = server, f"{server.kind.capitalize()} at {server.address}"
        (credentials := _Credentials(server)).header()
        require(re.fullmatch(r"[ -~]*", server.tenant or ""), "--tenant must be plain ASCII.")
        self._client = httpx.Client(
            base_url=server.address,
            auth=credentials,
            headers={"User-Agent": f"mtad_jax/{__version__}"}
            | ({"X-Scope-OrgID": server.tenant} if server.tenant else {}),
            verify=_trusted(server),
            timeout=httpx.Timeout(seconds, connect=5),
            trust_env=not is_loopback(httpx.URL(server.url).host),  # no proxy can reach this machine's loopback
        )

    def send(self, method: str, route: str, **content: Any) -> httpx.Response:
        """Returns a success, or a 400 or 422, which are about the request's content."""
        kind = self.server.kind
        try:
            answer = self._client.request(method, route, **content)
        except httpx.RequestError as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                advice = f"Check its name, or pass its authority's certificate with --{kind}-ca-file."
                raise InputError(f"{self.title} has a certificate that isn't trusted. {advice}") from None
            cause = "it timed out" if isinstance(error, httpx.TimeoutException) else brief(error).rstrip(".")
            failure = TooSlow if isinstance(error, httpx.ReadTimeout) else Unavailable
            raise failure(f"can't reach {self.title}: {cause}. Check that it runs there.") from None
        said = f"{self.title} answered {answer.status_code} {answer.reason_phrase}".strip()
        if answer.status_code in (401, 403) or answer.is_redirect:
            advice = f"Check --{kind}-token-file, or --{kind}-user and --{kind}-password-file, and --tenant."
            raise InputError(f"{said}. {'Use the address that it leads to, or log in. ' * answer.is_redirect}{advice}")
        if answer.status_code in (408, 429) or answer.is_server_error:
            complaint = self.complaint(answer)
            is_its_own = answer.status_code == 500 or (answer.status_code == 503 and '"status"' in answer.text[:200])
            is_slow = answer.status_code == 504 or re.search("timed? ?out", complaint)
            kind_of_failure = TooSlow if is_slow else ServerFault if is_its_own else Unavailable
            raise kind_of_failure(f"{said}{complaint}. Try again when it is well.")
        is_about_content = answer.status_code in (400, 422)
        require(answer.is_success or is_about_content, f"{said}. Check the address, with any path prefix.")
        return answer

    @staticmethod
    def complaint(answer: httpx.Response) -> str:
        """The server's own words, after a colon. A proxy's page of HTML has none worth showing."""
        try:
            content = answer.json()
        except ValueError:
            content = "" if "<" in answer.text[:200] else answer.text
        words = brief(content.get("error", "") if isinstance(content, dict) else content).rstrip(".")
        return f": {words}" * bool(words)
