"""Puts the service's parts together, and runs them until the process is told to stop."""

import os
import socket
import threading
import time
import traceback
from collections.abc import Callable

import uvicorn

from mtad_jax.service import resuming
from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.entity_registry import EntityRegistry, StoreFailed
from mtad_jax.service.fitting.refitting import Refitter
from mtad_jax.service.health import STORE, Health
from mtad_jax.service.http.dashboard import Dashboard
from mtad_jax.service.http.exposition import Exposition
from mtad_jax.service.http.guard import Guard
from mtad_jax.service.http.listening import own_url
from mtad_jax.service.http.receiving import Receiver
from mtad_jax.service.http.routes import application
from mtad_jax.service.intake import Intake
from mtad_jax.service.prometheus.alerting import Notifier
from mtad_jax.service.prometheus.polling import Poller
from mtad_jax.service.store.database import Database
from mtad_jax.service.store.model_store import ModelStore, require_settings_suit
from mtad_jax.support.progress import log

_IDLE_SECONDS, _STORE_RETRY_SECONDS, _TIDY_SECONDS = 0.1, 5.0, 600.0


def _in_background(work: Callable[[], object]) -> None:
    """A service that has lost one of its parts must not look well, so a bug in any ends the process."""

    def run() -> None:
        try:
            work()
        except BaseException:
            traceback.print_exc()
            os._exit(1)

    threading.Thread(target=run, daemon=True).start()


class Service:
    def __init__(self, config: ServiceConfig) -> None:
        require_settings_suit(config)
        self.config, self.health, models = config, Health(), ModelStore(config)
        self.registry = registry = EntityRegistry(config, Database(config.state), models)
        resuming.reconcile(registry)
        self.intake = intake = Intake(registry, self.health)
        self.poller = Poller(config.source, registry, intake, self.health) if config.source else None
        self.receiver = (
            Receiver(registry, intake, models.given, self.health) if models.given and not config.source else None
        )
        self.refitter = Refitter(registry, intake, self.health)
        self.dashboard = Dashboard(config, registry.database, self.health)
        self._tidied_at = self._checked_at = -_TIDY_SECONDS

    def application(self, token: str | None) -> Guard:
        exposition = Exposition(self.config, self.registry.database, self.health)
        return Guard(application(self.dashboard, exposition, self.receiver, self.health), self.config, token)

    def work(self) -> bool:
        """One small piece, with a due step before all else. Says whether there was any."""
        if self.poller and self.poller.work():
            self.health.succeed(STORE)
            self.refitter.work()  # a service that is never idle must still get its models
            return True
        now = time.monotonic()
        if not self.poller and now - self._checked_at >= 1:
            self._checked_at = now
            self.intake.silence.check_pushers()
        if now - self._tidied_at >= _TIDY_SECONDS:
            self._tidied_at = now
            with self.registry.changing():
                self.registry.events.forget_old(self.config.history)
        return self.refitter.work()

    def run(self, server: socket.socket, token: str | None, alongside: Callable[[], object] | None = None) -> None:
        """Every change is in the store before it is answered or sent, so a stop has nothing left to save."""
        config, url = self.config, own_url(self.config, server)
        notifiers = [
            Notifier(alertmanager, self.registry.events, self.health, config.external_url or url)
            for alertmanager in config.alertmanagers
        ]
        options = uvicorn.Config(
            self.application(token), lifespan="off", ws="none", log_config=None, log_level="error", server_header=False
        )
        _in_background(lambda: uvicorn.Server(options).run([server]))
        log.info("the dashboard is at %s", url)
        for notifier in notifiers:
            _in_background(notifier.keep_telling)
        self.health.ready = resuming.warm_up(self.registry)
        if alongside:
            _in_background(alongside)
        while True:
            try:
                time.sleep(0.001 if self.work() else _IDLE_SECONDS)  # even a moment lets a request take the lock
            except StoreFailed as error:
                self.health.fail(STORE, error)
                time.sleep(_STORE_RETRY_SECONDS)
