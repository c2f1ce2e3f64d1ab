"""The process that fits for the service, so that a fit can't stall it, take its memory, or end it.

It reads a request as one line of JSON, and writes a line for each thing that it has to say. Models are fitted a batch
of entities at a time, so its memory doesn't grow with the fleet.
"""

import collections
import contextlib
import json
import logging
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from mtad_jax.detector import Detector
from mtad_jax.errors import InputError
from mtad_jax.pipeline.controls.head import Tuning
from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.fitting import histories
from mtad_jax.service.fitting.batch import Fitter
from mtad_jax.service.fitting.histories import VALUES_AT_ONCE, Histories, Request, Say, Subject
from mtad_jax.service.fitting.judged import Examples, is_judged
from mtad_jax.service.fitting.preparing import Preparation
from mtad_jax.service.prometheus import silences
from mtad_jax.service.store.database import Database
from mtad_jax.service.store.event_log import EventLog
from mtad_jax.service.store.model_store import models_folder
from mtad_jax.service.store.records import REAL, Entity, StoredEvent
from mtad_jax.support.alert_settings import BY_CHANNEL
from mtad_jax.support.by_channel import require_channels
from mtad_jax.support.compile_cache import keep_compiled_programs
from mtad_jax.support.log_filter import filter_orbax_logs
from mtad_jax.support.machine import return_freed_memory
from mtad_jax.support.progress import log
from mtad_jax.support.spans import runs
from mtad_jax.tuning.fitting import FEWEST_EVENTS

_ENTITIES_AT_ONCE = 40
_FULL_WINDOWS = 400  # rows; an entity with fewer shrinks the window of all in its batch
_ROWS_UNTIL_NEXT_TRY = 500


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {str(error)[:300]}"


class _Refit:
    """Whatever one subject's data does, the others must get their models."""

    def __init__(self, config: ServiceConfig, database: Database, request: Request, say: Say) -> None:
        self._config, self._request, self._say, self._events = config, request, say, EventLog(database)
        self._fitter = Fitter(config, database.note(silences.NOTE) or {})
        self._tunings: dict[tuple[str, ...], Tuning] = {}
        self._fitted_at = {
            one.name: one.fitted_at for one in database.load(Entity, "SELECT * FROM entities") if one.model
        }
        self._channels, self._spoken_of = dict[str, None](), set[str | None]()
        for detector in (self._fitter.given, *map(self._own_model, request.tuned)):
            if detector and detector.fleet_.tuning:
                self._tunings[detector.fleet_.channels] = detector.fleet_.tuning

    def _own_model(self, name: str) -> Detector | None:
        with contextlib.suppress(InputError):
            return Detector.load(models_folder(self._config) / name)
        return None

    def _preparation(self, subject: Subject, names: list[str]) -> tuple[Preparation, list[StoredEvent]]:
        first = min(float(member.dates[0]) for member in subject.members)
        events = [event for name in names for event in self._events.since(name, first)]
        return Preparation(subject, events, self._fitter.settings, self._config.history), events

    def _has_enough(self, subject: Subject) -> tuple[int, bool]:
        """Its usable rows, and whether they make full windows."""
        usable = [member.usable(np.arange(len(member.dates))) for member in subject.members]
        longest = max(np.diff(runs(rows)).max(initial=0) for rows in usable)
        return sum(int(rows.sum()) for rows in usable) * bool(subject.columns), longest >= _FULL_WINDOWS

    def _tune(self, found: Histories) -> None:
        oldest = (
            self._request.now - self._config.history if self._config.source else 0
        )  # pushed rows may have any times
        judged = [*filter(is_judged, self._events.judged(oldest))]
        if sum(event.verdict == REAL for event in judged) < FEWEST_EVENTS:
            return
        counts = collections.Counter(event.entity for event in judged)
        examples = collections.defaultdict[tuple[str, ...], Examples](Examples)
        for group, names in sorted(found.listed, key=lambda one: -sum(map(counts.__getitem__, one[1]))):
            names = sorted(names, key=counts.__getitem__)
            if counts[names[-1]] and (subject := found.read(group, names)) and subject.columns:
                preparation, events = self._preparation(subject, names)
                subject = preparation.subject(takes_harmless=False)
                alike = examples[self._fitter.layout(subject.columns).channels]
                if not alike.is_full and self._has_enough(subject)[0] >= self._config.least_rows:
                    alike.add(self._fitter, subject, events)
        for channels, alike in examples.items():
            tuning, outcome = alike.tuned()
            self._tunings |= {channels: tuning} if tuning else {}
            if outcome:
                self._say(tuned=str(outcome))

    def _keeps_its_model(self, preparation: Preparation, subject: Subject, names: list[str]) -> bool:
        """A model's state holds what it is accepting, and a new model's wouldn't."""
        fitted_at = max((self._fitted_at.get(name) or 0 for name in names), default=0)
        if self._request.insists or not fitted_at:
            return False
        is_old = self._request.now - fitted_at > self._config.history / 2
        if preparation.is_in_a_long_event() and (subject.group is None or not is_old):
            return True
        return preparation.is_settling() and not is_old

    def _subject(self, found: Histories, group: str | None, names: list[str]) -> tuple[Subject, bool] | None:
        if not (subject := found.read(group, names)):
            return None
        self._channels |= dict.fromkeys(subject.columns)
        self._spoken_of |= set(names)
        if subject.columns:
            preparation, _ = self._preparation(subject, names)
            if self._keeps_its_model(preparation, subject, names):
                self._say(**subject.named, later=_ROWS_UNTIL_NEXT_TRY)
                return None
            subject = preparation.subject()
        rows, has_full_windows = self._has_enough(subject)
        if rows < self._config.least_rows:
            self._say(**subject.named, rows=rows)
            return None
        return subject, has_full_windows

    def _batches(self, found: Histories) -> Iterator[list[Subject]]:
        """A batch waits for each kind of subject, since those of one kind don't always come together."""
        waiting = dict[tuple, list[Subject]]()
        for group, names in found.listed:
            try:
                prepared = self._subject(found, group, names)
            except (ValueError, ArithmeticError, IndexError) as error:
                self._say(error=_cause(error), entity=names[-1], rows=0)
                continue
            if prepared:
                subject, has_full_windows = prepared
                waiting.setdefault((subject.columns, has_full_windows, subject.has_harmless, group), []).append(subject)
            sizes = {kind: sum(subject.size for subject in batch) for kind, batch in waiting.items()}
            for kind, batch in list(waiting.items()):
                takes_most = sum(sizes.values()) >= VALUES_AT_ONCE and kind == max(sizes, key=sizes.__getitem__)
                if takes_most or batch[0].group is not None or len(batch) >= _ENTITIES_AT_ONCE:
                    yield waiting.pop(kind)
        yield from waiting.values()

    def _check_controls(self) -> None:
        """Only now are the channels known."""
        for name in BY_CHANNEL if self._channels and self._request.is_whole_fleet and not self._config.model else ():
            try:
                require_channels(getattr(self._fitter.settings.alerts, name), name, list(self._channels))
            except InputError as error:
                self._say(warning=str(error))

    def run(self, found: Histories) -> None:
        if self._request.is_whole_fleet:
            try:
                self._tune(found)
            except Exception as error:
                self._say(warning=f"the verdicts couldn't be tuned on: {_cause(error)}")
        for batch in self._batches(found):
            try:
                messages = self._fitter.fit_and_save(batch, self._tunings)
            except Exception as error:
                messages = [subject.named | {"error": _cause(error), "rows": 0} for subject in batch]
            for message in messages:
                self._say(**message)
            batch.clear()
            return_freed_memory()
        for name in (self._request.entities or {}).keys() - self._spoken_of:
            self._say(entity=name, rows=0)
        self._check_controls()


def fit(request: Request, say: Say) -> None:
    config = ServiceConfig.of(request.options)
    with contextlib.closing(Database(config.state)) as database:
        refit = _Refit(config, database, request, say)
        if not config.source:
            refit.run(histories.from_store(config, database, request))
            return
        with histories.from_prometheus(config, config.source, request, say) as found:
            refit.run(found)


def _say(**message: Any) -> None:
    print(json.dumps(message), flush=True)


def _end_with_the_service() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(1)


def main() -> None:
    request = Request(*json.loads(sys.stdin.readline()))
    threading.Thread(target=_end_with_the_service, daemon=True).start()
    with contextlib.suppress(AttributeError, OSError):
        os.nice(10)
    log.setLevel(logging.ERROR)
    filter_orbax_logs()
    keep_compiled_programs()
    try:
        fit(request, _say)
    except InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
