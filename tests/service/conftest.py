import time

import pytest
from prometheus_client.parser import text_string_to_metric_families
from starlette.testclient import TestClient

from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.resuming import warm_up
from mtad_jax.service.running import Service
from tests.service import samples
from tests.service.fakes import FakeAlertmanager, FakePrometheus


@pytest.fixture
def prometheus():
    with FakePrometheus().serving() as fake:
        yield fake


@pytest.fixture
def alertmanager():
    with FakeAlertmanager().serving() as fake:
        yield fake


class Clock:
    now = 1_750_000_020.0  # a whole minute

    def __call__(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    """Time passes only when a test says so."""
    clock, steady = Clock(), time.monotonic
    monkeypatch.setattr(time, "time", clock)
    monkeypatch.setattr(time, "monotonic", lambda: steady() + clock.now - Clock.now)
    return clock


class Running(Service):
    """In this process, and without its threads. Dropping it is a crash, since it is never told to stop."""

    def __init__(self, token=None, **options):
        (options["state"] / "models").mkdir(parents=True, exist_ok=True)
        super().__init__(
            ServiceConfig.of({name: str(one) if hasattr(one, "parent") else one for name, one in options.items()})
        )
        self.health.ready = warm_up(self.roster)
        self.http = TestClient(self.application(token), "http://localhost")

    def settle(self):
        """Do all that is due, fits included."""
        for _ in range(60_000):
            if not self.work():
                if not self.health.fitting:
                    return self
                time.sleep(0.01)
        raise AssertionError("the service never settled")

    def events(self, **query):
        return self.http.get("/api/v1/events", params={"limit": 1000, **query}).json()["events"][::-1]

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        samples = (sample for family in families for sample in family.samples if sample.name == name)
        return next((sample.value for sample in samples if labels.items() <= sample.labels.items()), None)

    def stored(self, entity):
        return self.roster.rows.as_scored(self.roster.entities[entity])


@pytest.fixture
def start(tmp_path):
    return lambda **options: Running(**{"state": tmp_path / "state"} | options)


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    return samples.fit(tmp_path_factory.mktemp("served") / "model")
