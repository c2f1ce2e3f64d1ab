"""Decides when to fit, runs `worker` in a process of its own, and swaps its models in as they come."""

import collections
import json
import queue
import subprocess
import sys
import threading
import time
from typing import Any

from mtad_jax.errors import InputError, listing
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.health import FIT, PROMETHEUS, Health
from mtad_jax.service.intake import Intake
from mtad_jax.support.machine import return_freed_memory
from mtad_jax.support.progress import log

_ADOPTED_AT_ONCE = 10
_FIRST_PAUSE, _LONGEST_PAUSE = 10.0, 900.0
_STEPS_BETWEEN_FITS = 10
_LONGEST_HUSH_SECONDS = 7200


class _Job:
    """`wanted` names the entities to fit. None is all that Prometheus knows."""

    def __init__(self, request: dict[str, Any], is_scheduled: bool) -> None:
        self.wanted, self.is_scheduled, self.started = request["wanted"], is_scheduled, time.time()
        self.until = request["until"]
        self.fitted, self.errors, self.heard_at = 0, list[str](), time.monotonic()
        self.messages, self._last_words = queue.SimpleQueue[dict[str, Any]](), collections.deque[str](maxlen=1)
        pipes: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, "-P", "-m", "mtad_jax.service.fitting.worker"]
        self.process = subprocess.Popen(command, encoding="utf-8", errors="replace", start_new_session=True, **pipes)
        threading.Thread(target=self._converse, args=(request,), daemon=True).start()

    def _converse(self, request: dict[str, Any]) -> None:
        """The worker ends when its input does, and so with this process, however that dies."""
        with self.process as process:
            assert process.stdin and process.stdout and process.stderr
            listener = threading.Thread(target=self._last_words.extend, args=(process.stderr,), daemon=True)
            listener.start()
            try:
                print(json.dumps(request), file=process.stdin, flush=True)
                for line in process.stdout:
                    self.messages.put(json.loads(line))
            except (OSError, ValueError):
                process.kill()
            code = process.wait()
            listener.join()
            if code:
                cause = "it was killed, perhaps for lack of memory" if code < 0 else "".join(self._last_words).strip()
                self.messages.put({"error": cause.removeprefix("error: ")})
            self.messages.put({"ended": code})


class Refitter:
    def __init__(self, registry: EntityRegistry, intake: Intake, health: Health) -> None:
        self._registry, self._intake, self._health, self._config = registry, intake, health, registry.config
        self._job: _Job | None = None
        self._waiting = collections.deque[tuple[str, dict[str, Any]]]()  # a model, and an entity to hand to it
        self._idle_until, self._newcomers_wait_until, self._pause = 0.0, 0.0, _FIRST_PAUSE
        if registry.database.note("refitted_at") is None:
            with registry.changing():
                registry.database.set_note("refitted_at", time.time())

    def _start_if_due(self) -> None:
        registry, config, note = self._registry, self._config, self._registry.database.note
        if time.monotonic() < self._idle_until or (config.source and not self._health.reached.get(PROMETHEUS)):
            return
        with registry.lock:
            entities = list(registry.entities.values())
        first_until, until = note("first_fit_until"), note("cursor")
        is_scheduled = bool(config.refit and entities and time.time() >= note("refitted_at") + config.refit)
        if first_until is not None:
            wanted, until, is_scheduled = None, first_until, False
        elif is_scheduled:
            wanted = [entity.name for entity in entities]
        else:
            wanted = [
                entity.name
                for entity in entities
                if entity.fit_at is not None and entity.next_row >= max(entity.fit_at, 1)
            ]
            if not wanted or time.monotonic() < self._newcomers_wait_until:
                return
        request = {"options": config.options, "wanted": wanted, "until": until}
        request |= {"whole_history": wanted is None or is_scheduled}
        request |= {"unwanted": [entity.name for entity in entities if entity.model] if wanted is None else []}
        log.info("fitting %s", "the fleet" if request["whole_history"] else listing(wanted or (), 3))
        try:
            self._job, self._health.fitting = _Job(request, is_scheduled), True
        except OSError as error:
            self._health.fits["failure"] += 1
            self._health.fail(FIT, f"a fit couldn't start, and any earlier model stays in use: {error.strerror}.")
            self._idle_until = time.monotonic() + _LONGEST_PAUSE / 10

    def _adopt_some(self) -> None:
        registry, config, job = self._registry, self._config, self._job
        chosen = [self._waiting[index] for index in range(min(len(self._waiting), _ADOPTED_AT_ONCE))]
        assert job
        with registry.changing():
            for model, fitted in chosen:
                is_new = fitted["name"] not in registry.entities
                if is_new and (job.wanted is not None or len(registry.entities) >= config.most_entities):
                    continue
                entity = registry.entity(fitted["name"], fitted["labels"])
                entity.last = entity.last or fitted["until"]
                # A model of little history is fitted again once there is twice as much.
                is_young = (
                    config.refit and 2 * fitted["rows"] * (self._intake.interval or float("inf")) < config.history
                )
                self._intake.adopt(entity, model, fitted["until"], fitted["keys"])
                entity.fit_at = entity.next_row + fitted["rows"] if is_young else None
                registry.save(entity)
                job.fitted += 1
        for _ in chosen:
            self._waiting.popleft()
        if not self._waiting:
            self._health.ready = self._health.ready or job.fitted > 0
            registry.models.release(registry.models_in_use())
            return_freed_memory()

    def _postpone(self, job: _Job, rows_by_entity: dict[str, int]) -> None:
        """Until they have enough rows. Meanwhile any model that they have stays."""
        steps_since = self._registry.database.note("cursor") - job.until if self._config.source else 0
        with self._registry.changing():
            for name, rows in rows_by_entity.items():
                if (entity := self._registry.entities.get(name)) and entity.fit_at is not None:
                    lacking = self._config.least_rows - rows - min(steps_since, entity.next_row)
                    entity.fit_at = entity.next_row + max(lacking, _STEPS_BETWEEN_FITS)
                    self._registry.save(entity)

    def _finish(self, job: _Job, code: int) -> None:
        registry, health, now = self._registry, self._health, time.monotonic()
        self._job, health.fitting = None, False
        self._newcomers_wait_until = now + _STEPS_BETWEEN_FITS * min(self._intake.interval or 1, 60)
        health.fits["failure" if job.errors else "success"] += bool(job.errors or job.fitted)
        if job.errors:
            health.fail(FIT, f"a fit failed, and any earlier model stays in use: {job.errors[0]}")
        elif job.fitted:
            health.succeed(FIT)
            log.info("fitted %d of the entities in %.0f s", job.fitted, time.time() - job.started)
        self._idle_until = now + min(self._pause, self._config.refit or self._pause) * bool(code)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE) if code else _FIRST_PAUSE
        registry.models.clear_all_but(registry.models_in_use())
        if not code and (job.is_scheduled or job.wanted is None):
            with registry.changing():
                registry.database.set_note("refitted_at", time.time())
                registry.database.set_note("first_fit_until", None)

    def work(self) -> bool:
        """Do a little, so that no step waits long, and say whether there was anything to do."""
        if (job := self._job) is None:
            if self._config.fits:
                self._start_if_due()
            return False
        if self._waiting:
            self._adopt_some()
            return True
        if job.messages.empty():
            if time.monotonic() - job.heard_at > _LONGEST_HUSH_SECONDS:
                job.process.kill()
            return False
        message, job.heard_at = job.messages.get(), time.monotonic()
        if "error" in message:
            job.errors.append(message["error"])
        if "warning" in message:
            self._health.notice(message["warning"])
        if "short" in message:
            self._postpone(job, message["short"])
        if "model" in message:
            try:
                self._registry.models[message["model"]]
                self._waiting.extend((message["model"], entity) for entity in message["entities"])
            except InputError as error:
                job.errors.append(str(error))
        if "ended" in message:
            self._finish(job, message["ended"])
        return True
