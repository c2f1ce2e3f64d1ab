"""`mtad serve`."""

import argparse
import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from mtad_jax.cli.config_file import options_of
from mtad_jax.cli.live_flags import require_extra
from mtad_jax.cli.process import show
from mtad_jax.errors import InputError
from mtad_jax.service.config import ServiceConfig
from mtad_jax.support.compile_cache import keep_compiled_programs
from mtad_jax.support.stopping import hang_ups_noted, serving

if TYPE_CHECKING:
    from mtad_jax.service.running import Service


@contextlib.contextmanager
def opened(config: ServiceConfig) -> Iterator[tuple["Service", Callable[..., None]]]:
    """The service, and the function that runs it. A bad address is refused before JAX is imported."""
    require_extra()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from mtad_jax.service.http.listening import listening, own_url, token_for

    token = token_for(config)
    with listening(config) as server:
        from mtad_jax.service.entity_registry import StoreFailed
        from mtad_jax.service.resuming import claimed_state
        from mtad_jax.service.running import Service

        keep_compiled_programs()
        with claimed_state(config):
            try:
                service = Service(config, token, own_url(config, server))
                yield service, functools.partial(service.run, server)
            except StoreFailed as error:
                raise InputError(str(error)) from error


def run(arguments: argparse.Namespace) -> None:
    def read() -> ServiceConfig:
        return ServiceConfig.of(options_of(arguments))

    if arguments.check:
        config = read()
        require_extra()
        from mtad_jax.service.checking import check

        for line in check(config):
            show(line + "\n")
        return
    with serving(), hang_ups_noted() as has_hung_up, opened(read()) as (_, serve):
        serve(lambda: read if has_hung_up() else None)
