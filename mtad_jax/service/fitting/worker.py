"""The process that fits for the service, so that a fit can't stall it, take its memory, or end it.

It reads a request as one line of JSON, and writes a line for each thing that it has to say. Models are fitted a batch
of entities at a time, so its memory doesn't grow with the fleet.
"""

import contextlib
import json
import logging
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mtad_jax.errors import InputError
from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.fitting import histories
from mtad_jax.service.fitting.histories import History
from mtad_jax.service.store.database import Database
from mtad_jax.settings import PATIENCE_ROWS, alerts_in
from mtad_jax.support.alert_settings import BY_CHANNEL
from mtad_jax.support.by_channel import require_channels
from mtad_jax.support.compile_cache import keep_compiled_programs
from mtad_jax.support.log_filter import filter_orbax_logs
from mtad_jax.support.machine import return_freed_memory
from mtad_jax.support.progress import log
from mtad_jax.support.spans import runs

_VALUES_AT_ONCE, _ENTITIES_AT_ONCE = 4_000_000, 40
_FULL_WINDOWS = 400  # rows; an entity with fewer shrinks the window of all in its batch


def _say(**message: Any) -> None:
    print(json.dumps(message), flush=True)


def _batches(config: ServiceConfig, database: Database, found: Iterable[History]) -> Iterator[list[History]]:
    """Of the entities that have enough rows."""
    patience = int(float(config.overrides.get("threshold.patience", PATIENCE_ROWS)))
    batch, batch_kind, alerts = list[History](), None, alerts_in(config.overrides)
    channels = dict[str, None]()
    for history in found:
        channels |= dict.fromkeys(history.arrival.columns)
        history = histories.without_alerts(database, history, patience)
        usable = history.usable(np.arange(len(history.dates)))
        if (rows := int(usable.sum()) * bool(history.arrival.columns)) < config.least_rows:
            _say(short={history.arrival.entity: rows})
            continue
        kind = (history.arrival.columns, np.diff(runs(usable)).max() >= _FULL_WINDOWS)
        is_full = (
            len(batch) >= _ENTITIES_AT_ONCE or sum(member.arrival.values.size for member in batch) >= _VALUES_AT_ONCE
        )
        if batch and (is_full or kind != batch_kind):
            yield batch
            batch = []
        batch.append(history)
        batch_kind = kind
    if batch:
        yield batch
    for name in BY_CHANNEL if channels and not config.model else ():  # only now are the channels known
        try:
            require_channels(getattr(alerts, name), name, list(channels))
        except InputError as error:
            _say(warning=str(error))


def _fit(config: ServiceConfig, batch: list[History]) -> None:
    from mtad_jax.service.fitting.batch import fit_batch  # a run that finds too few rows needn't wait for JAX

    keep_compiled_programs()
    try:
        _say(**fit_batch(config, batch))
    except Exception as error:  # whatever one batch's data does, the others must get their models
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {str(error)[:300]}"
        _say(error=cause, short={member.arrival.entity: 0 for member in batch})
    return_freed_memory()


def _end_with_the_service() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(1)


def main() -> None:
    request = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_the_service, daemon=True).start()
    with contextlib.suppress(AttributeError, OSError):
        os.nice(10)
    log.setLevel(logging.ERROR)
    filter_orbax_logs()
    try:
        config = ServiceConfig.of(request["options"])
        database = Database(config.state)
        if config.source:
            found = histories.from_prometheus(config, config.source, request, _say)
        else:
            found = histories.from_store(config, database, request)
        for batch in _batches(config, database, found):
            _fit(config, batch)
    except InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
