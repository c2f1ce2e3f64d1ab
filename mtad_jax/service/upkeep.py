"""The service's small jobs between steps: following silences, noticing silent pushers, and forgetting the old."""

import math
import time

from mtad_jax.errors import InputError
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.health import SILENCES, Health
from mtad_jax.service.prometheus import silences
from mtad_jax.service.prometheus.connections import Connection
from mtad_jax.service.silence import Silence

_TIDY_SECONDS, _PUSHERS_SECONDS = 600.0, 1.0
_SILENCES_SECONDS, _RETRY_SECONDS, _TIMEOUT_SECONDS = 10.0, 60.0, 5


class Upkeep:
    def __init__(self, registry: EntityRegistry, silence: Silence, health: Health) -> None:
        self._registry, self._silence, self._health, self._config = registry, silence, health, registry.config
        servers = self._config.alertmanagers if self._config.uses_silences else ()
        self._alertmanagers = [Connection(server, _TIMEOUT_SECONDS) for server in servers]
        self._due = dict.fromkeys((self._follow_silences, self._check_pushers, self._tidy), -math.inf)

    def _follow_silences(self) -> float:
        """They are stored, because Alertmanager forgets them long before a refit has done with their rows."""
        registry, source = self._registry, self._config.source
        for connection in self._alertmanagers:
            try:
                found = silences.read_silences(connection)
            except InputError as error:
                self._health.fail(SILENCES, f"the silences may be out of date: {error}")
                continue
            self._health.succeed(SILENCES)
            before, oldest = registry.database.note(silences.NOTE) or {}, time.time() - self._config.history
            # One that has vanished, as when Alertmanager loses its disk, ends now.
            kept: silences.Silences = {
                name: [start, min(end, time.time()), rest] for name, (start, end, rest) in before.items()
            }
            kept = {name: one for name, one in {**kept, **found}.items() if max(one[0], oldest) < one[1]}
            if kept != before:
                with registry.changing():
                    registry.database.set_note(silences.NOTE, kept)
                    registry.follow_silences()
            return min(_SILENCES_SECONDS, source.step if source else 1)
        return _RETRY_SECONDS

    def _check_pushers(self) -> float:
        if not self._config.source:
            self._silence.check_pushers()
        return _PUSHERS_SECONDS

    def _tidy(self) -> float:
        """A group that is scaled to nothing for a while gets its model back."""
        registry, oldest = self._registry, time.time() - self._config.history
        with registry.changing():
            registry.events.forget_old(self._config.history)
            present = {*map(registry.group_of, registry.entities.values())}
            old = {name for name, group in registry.groups.items() if group["fitted_at"] < oldest}
            registry.forget_groups(old - present)
        return _TIDY_SECONDS

    def work(self) -> None:
        for job, due in self._due.items():
            if (now := time.monotonic()) >= due:
                self._due[job] = now + _RETRY_SECONDS  # in case the store fails
                self._due[job] = now + job()
