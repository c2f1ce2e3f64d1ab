"""How many rows the service keeps, and the memory and disk that a fleet takes. docs/live.md has the measurements."""

from collections.abc import Sequence
from typing import NamedTuple

from mtad_jax.service.config import ServiceConfig

_FEWEST_KEPT, _MOST_KEPT, _MOST_KEPT_TO_FIT, _UNTIMED_KEPT = 500, 20_000, 100_000, 5000
# Bytes, for the default detector with weekly seasons in every channel.
_SERVICE, _FIT = 400e6, 680e6
_A_MODEL, _A_MODELS_CHANNEL, _A_STATES_CHANNEL = 60e3, 36e3, 4e3
_A_KEPT_ROW, _A_KEPT_READING, _A_READING_OF_HISTORY = 150, 26, 10


class Needs(NamedTuple):
    memory: float
    disk: float


def rows_kept(config: ServiceConfig, interval: float | None) -> int:
    """For each entity. Without Prometheus, a refit has no history but the store's."""
    if not interval:
        return _MOST_KEPT if config.refit else _UNTIMED_KEPT
    to_fit = min(config.history / interval, _MOST_KEPT_TO_FIT) if config.refit and not config.source else 0
    return int(max(min(config.keep / interval, _MOST_KEPT), to_fit, config.least_rows, _FEWEST_KEPT))


def needs(config: ServiceConfig, interval: float | None, entities: Sequence[int], models: Sequence[int]) -> Needs:
    """From the number of channels of each entity, and of each model."""
    fitted, states = len(models) * _A_MODEL + sum(models) * _A_MODELS_CHANNEL, sum(entities) * _A_STATES_CHANNEL
    kept = rows_kept(config, interval) * (len(entities) * _A_KEPT_ROW + sum(entities) * _A_KEPT_READING)
    steps = config.source.history_steps if config.source and config.fits else 0
    history = steps * (sum(entities) + len(entities)) * _A_READING_OF_HISTORY
    return Needs(_SERVICE + _FIT * config.fits + fitted + states, fitted + states + kept + history)
