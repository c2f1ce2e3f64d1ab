"""Decides when to fit, and swaps the models in as they come."""

import collections
import gc
import shutil
import time
from dataclasses import dataclass, field
from typing import Any

from mtad_jax.errors import InputError, listing
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.fitting.histories import Request
from mtad_jax.service.fitting.job import Job
from mtad_jax.service.health import FIT, NEW_FIT, PROMETHEUS, Health
from mtad_jax.service.intake import Intake
from mtad_jax.service.store.records import Entity
from mtad_jax.service.store.schema import EARLIER_STATE
from mtad_jax.support.clocks import DAY
from mtad_jax.support.machine import return_freed_memory
from mtad_jax.support.progress import log

_ADOPTED_AT_ONCE = 5
_FIRST_PAUSE, _LONGEST_PAUSE = 10.0, 900.0
_STEPS_BETWEEN_FITS = 10
_LONGEST_HUSH_SECONDS = 7200


@dataclass
class _Run:
    request: Request
    job: Job
    started: float
    heard_at: float
    fitted: int = 0
    errors: list[str] = field(default_factory=list)

    @property
    def part(self) -> str:
        return FIT if self.request.is_whole_fleet else NEW_FIT


class Refitter:
    """The whole fleet's fits and new entities' each have their own pauses, so neither's failures hold up the other."""

    def __init__(self, registry: EntityRegistry, intake: Intake, health: Health) -> None:
        self._registry, self._intake, self._health, self._config = registry, intake, health, registry.config
        self._run: _Run | None = None
        self._waiting = collections.deque[tuple[str, dict[str, Any]]]()  # a model, and an entity to hand to it
        self._idle_until, self._pause = dict.fromkeys((FIT, NEW_FIT), 0.0), dict.fromkeys((FIT, NEW_FIT), _FIRST_PAUSE)
        self._takes_groups = False
        if registry.database.note("refitted_at") is None:
            with registry.changing():
                registry.database.set_note("refitted_at", time.time())

    def _newcomers(self, entities: list[Entity]) -> list[Entity]:
        """Groups and single entities take turns, because a query can be narrowed to only one kind."""
        due = [one for one in entities if one.fit_at is not None and one.next_row >= max(one.fit_at, 1)]
        of_turn = [one for one in due if (self._registry.group_of(one) is None) == self._takes_groups]
        return of_turn or due

    def _due(self) -> Request | None:
        registry, config, note, now = self._registry, self._config, self._registry.database.note, time.monotonic()
        with registry.lock:
            entities = registry.watched
        asked = Request(
            config.options,
            time.time(),
            note("cursor"),
            None,
            True,
            registry.models.shares_all,
            tuned=registry.models.tuned(),
        )
        if (first_until := note("first_fit_until")) is not None:
            return asked._replace(until=first_until, insists=True) if now >= self._idle_until[FIT] else None
        overdue = time.time() - note("refitted_at") - (config.refit or float("inf"))
        has_changed = bool(note("must_refit"))
        if entities and (overdue >= 0 or has_changed) and now >= self._idle_until[FIT]:
            is_full = len(entities) >= config.most_entities
            asked = asked._replace(insists=has_changed, takes_holes=overdue > DAY, is_full=is_full)
        elif now >= self._idle_until[NEW_FIT] and (entities := self._newcomers(entities)):
            self._takes_groups = registry.group_of(entities[0]) is not None
            asked = asked._replace(is_whole_fleet=False, takes_holes=True)
        else:
            return None
        return asked._replace(entities={entity.name: entity.labels for entity in entities})

    def _start_if_due(self) -> None:
        if (self._config.source and not self._health.reached.get(PROMETHEUS)) or not (request := self._due()):
            return
        log.info("fitting %s", "the fleet" if request.is_whole_fleet else listing(request.entities or (), 3))
        try:
            self._run, self._health.fitting = _Run(request, Job(request), time.time(), time.monotonic()), True
        except OSError as error:
            self._health.fits["failure"] += 1
            self._health.fail(FIT, f"a fit couldn't start, and any earlier model stays in use: {error.strerror}.")
            self._idle_until = dict.fromkeys(self._idle_until, time.monotonic() + _LONGEST_PAUSE / 10)

    def _members(self, message: dict[str, Any]) -> list[Entity]:
        """The entities that a message is about."""
        registry = self._registry
        if "group" in message:
            return [entity for entity in registry.entities.values() if registry.group_of(entity) == message["group"]]
        return [registry.entities[message["entity"]]] if message["entity"] in registry.entities else []

    def _queue(self, run: _Run, model: str, fitted: list[dict[str, Any]]) -> None:
        registry = self._registry
        try:
            registry.models[model]
        except InputError as error:
            run.errors.append(str(error))
            return
        for subject in fitted:
            if "group" not in subject:
                self._waiting.append((model, subject))
                continue
            with registry.changing():
                members = self._members(subject)
                if not any(member.followed for member in members):
                    registry.set_group_model(subject["group"], model)
                    self._waiting.extend((model, subject | {"entity": member.name}) for member in members)
            run.fitted += not members

    def _adopt(self, run: _Run, model: str, fitted: dict[str, Any]) -> None:
        registry, config = self._registry, self._config
        if not (entity := registry.entities.get(fitted["entity"])):
            is_first_fit = run.request.entities is None and "group" not in fitted
            if not is_first_fit or len(registry.watched) >= config.most_entities:
                return
            entity = registry.entity(fitted["entity"], fitted["labels"])
        # A verdict that came during the fit is in the present model's state alone.
        if entity.followed and not self._intake.is_outdated(entity) and "group" not in fitted:
            entity.fit_at = None
        else:
            entity.last = entity.last or fitted["until"]
            self._intake.adopt(entity, model, fitted["until"], fitted["keys"])
            # A model of little history is fitted again once there is twice as much.
            is_young = config.refit and 2 * fitted["rows"] * (self._intake.interval or float("inf")) < config.history
            entity.fit_at = entity.next_row + fitted["rows"] if is_young else None
            run.fitted += 1
        registry.save(entity)

    def _adopt_some(self, run: _Run) -> None:
        chosen = [self._waiting[index] for index in range(min(len(self._waiting), _ADOPTED_AT_ONCE))]
        with self._registry.changing():
            for model, fitted in chosen:
                self._adopt(run, model, fitted)
        for _ in chosen:
            self._waiting.popleft()
        if not self._waiting:
            self._health.ready = self._health.ready or run.fitted > 0
            self._registry.models.release(self._registry.models_in_use())
            gc.collect()  # a model's steps refer to each other
            return_freed_memory()

    def _postpone(self, run: _Run, message: dict[str, Any]) -> None:
        """Until they have enough rows, or for as many as it says. Meanwhile any model that they have stays."""
        steps_since = self._registry.database.note("cursor") - run.request.until if self._config.source else 0
        with self._registry.changing():
            for entity in self._members(message):
                if entity.fit_at is not None:
                    lacking = self._config.least_rows - message.get("rows", 0) - min(steps_since, entity.next_row)
                    entity.fit_at = entity.next_row + message.get("later", max(lacking, _STEPS_BETWEEN_FITS))
                    self._registry.save(entity)

    def _finish(self, run: _Run, code: int) -> None:
        registry, health, now, part = self._registry, self._health, time.monotonic(), run.part
        self._run, health.fitting = None, False
        health.fits["failure" if run.errors else "success"] += bool(
            run.errors or run.fitted or (part == FIT and health.ready)
        )
        if run.errors:
            health.fail(part, f"a fit failed, and any earlier model stays in use: {run.errors[0]}")
        else:
            for mended in {part, NEW_FIT}:
                health.succeed(mended)
        if run.fitted:
            log.info("fitted %d of the entities in %.0f s", run.fitted, time.time() - run.started)
        pause = min(self._pause[part], self._config.refit or _LONGEST_PAUSE) * bool(code)
        self._pause[part] = min(2 * self._pause[part], _LONGEST_PAUSE) if code else _FIRST_PAUSE
        self._idle_until[part] = now + pause
        if part == NEW_FIT or not code:
            self._idle_until[NEW_FIT] = now + max(pause, _STEPS_BETWEEN_FITS * min(self._intake.interval or 1, 60))
        registry.models.clear_all_but(registry.models_in_use())
        if not code and part == FIT:
            with registry.changing():
                registry.database.set_note("refitted_at", time.time())
                registry.database.set_note("must_refit", False)
                registry.database.set_note("first_fit_until", None)
        if run.fitted and not run.errors:
            shutil.rmtree(self._config.state / EARLIER_STATE, ignore_errors=True)

    def _hear(self, run: _Run, message: dict[str, Any]) -> None:
        if "error" in message:
            run.errors.append(message["error"])
        if "warning" in message:
            self._health.notice(message["warning"])
        if "tuned" in message:
            log.info("%s", message["tuned"])
            self._health.notice(f"The refit tried a tuning on the verdicts. {message['tuned'].splitlines()[-1]}")
        if "rows" in message or "later" in message:
            self._postpone(run, message)
        if "model" in message:
            self._queue(run, message["model"], message["fitted"])
        if "ended" in message:
            self._finish(run, message["ended"])

    def stop(self) -> None:
        """A fit that was under way is still due afterwards."""
        if self._run:
            self._run.job.kill()
        self._run, self._health.fitting = None, False

    def work(self) -> bool:
        """Do a little, so that no step waits long, and say whether there was anything to do."""
        if (run := self._run) is None:
            if self._config.fits:
                self._start_if_due()
            return False
        if self._waiting:
            self._adopt_some(run)
            return True
        if run.job.messages.empty():
            if time.monotonic() - run.heard_at > _LONGEST_HUSH_SECONDS:
                run.job.kill()
            return False
        run.heard_at = time.monotonic()
        self._hear(run, run.job.messages.get())
        return True
