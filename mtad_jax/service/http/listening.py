"""The service's socket and its token, settled before any slow work."""

import contextlib
import socket
from collections.abc import Iterator
from pathlib import Path

from mtad_jax.errors import InputError, require
from mtad_jax.service.config import ServiceConfig, is_loopback
from mtad_jax.service.prometheus.connections import secret


def token_for(config: ServiceConfig) -> str | None:
    file = config.options.get("token_file")
    token = secret(Path(file) if file else None, "MTAD_TOKEN")
    require(
        token or config.options.get("no_token") or is_loopback(config.host),
        f"other machines could reach {config.host}, so it needs a token. Put one in MTAD_TOKEN or a --token-file, or "
        "pass --no-token to let everyone in.",
    )
    return token


@contextlib.contextmanager
def listening(config: ServiceConfig) -> Iterator[socket.socket]:
    try:
        family = socket.AF_INET6 if ":" in config.host else socket.AF_INET
        server = socket.create_server((config.host, config.port), family=family, backlog=1024)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise InputError(f"can't listen on {config.host}:{config.port}: {cause}. Choose another --listen.") from error
    with server:
        server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        yield server


def own_url(config: ServiceConfig, server: socket.socket) -> str:
    host = socket.gethostname() if config.host in ("0.0.0.0", "::") else config.host
    return f"http://{f'[{host}]' if ':' in host else host}:{server.getsockname()[1]}"
