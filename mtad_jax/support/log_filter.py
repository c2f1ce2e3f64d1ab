"""Keeps a failed save or load to one message. Only a process that we own calls this."""

import functools
import logging
import sys
from typing import Any


@functools.cache
def filter_orbax_logs() -> None:
    """Orbax's threads print dozens of tracebacks for the error that it then raises, some of them afterwards."""
    logging.getLogger().addHandler(handler := logging.StreamHandler())  # or absl would add its own
    handler.addFilter(lambda record: record.name not in ("absl", "asyncio"))
    report = sys.unraisablehook

    def unless_from_orbax(event: Any) -> None:
        if "Event loop is closed" not in str(event.exc_value):
            report(event)

    sys.unraisablehook = unless_from_orbax
