import shutil
import time

import pytest

from mtad_jax.service.fitting import refitting
from mtad_jax.service.prometheus import range_queries
from tests.service import samples
from tests.service.fakes import Clock, FakeAlertmanager, FakePrometheus
from tests.service.in_process import Running
from tests.service.site import InlineJob
from tests.service.small_site import OPTIONS, small_site, wind_on


@pytest.fixture
def prometheus():
    with FakePrometheus().serving() as fake:
        yield fake


@pytest.fixture
def alertmanager():
    with FakeAlertmanager().serving() as fake:
        yield fake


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


@pytest.fixture
def inline_fits(monkeypatch):
    monkeypatch.setattr(refitting, "Job", InlineJob)
    monkeypatch.setattr(range_queries, "_PAUSES", (0,) * 6)


@pytest.fixture(scope="session")
def fitted_site(tmp_path_factory):
    state = tmp_path_factory.mktemp("site")
    with pytest.MonkeyPatch.context() as patch, small_site().serving() as site:
        patch.setattr("time.time", Clock())
        patch.setattr(refitting, "Job", InlineJob)
        service = Running(state=state, prometheus=site.url, **OPTIONS | {"retire": "1h"}).settle()
        assert service.health.ready and not service.events()
        service.registry.database.close()
    return state


@pytest.fixture
def site():
    with small_site().serving() as site:
        yield site


@pytest.fixture
def serve(fitted_site, site, start, clock, inline_fits, tmp_path):
    """Starts the service again, with any other options."""
    shutil.copytree(fitted_site, tmp_path / "state")

    def started(**options):
        service = start(prometheus=site.url, **OPTIONS | options)
        service.wind_on = lambda steps, at_once=1: wind_on(service, clock, steps, at_once)
        return service

    return started
