import time

import pytest

from tests.service import samples
from tests.service.fakes import FakeAlertmanager, FakePrometheus
from tests.service.in_process import Running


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


@pytest.fixture
def start(tmp_path):
    return lambda **options: Running(**{"state": tmp_path / "state"} | options)


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    return samples.fit(tmp_path_factory.mktemp("served") / "model")
