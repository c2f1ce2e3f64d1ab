"""The service over a Prometheus whose clock the test winds on."""

import json
import shutil

import numpy as np
import polars as pl
import pytest

from mtad_jax import Detector, InputError
from mtad_jax.cli.main import main
from mtad_jax.service.fitting import refitting
from tests.helpers import ROOT, assert_close, waves
from tests.service.conftest import Clock, Running
from tests.service.fakes import FakePrometheus
from tests.service.samples import SMALL
from tests.service.site import InlineJob

PAST, LOOK_BACK = 700, 60  # rows; the first is 700 minutes before the clock's start
METRICS = ("cpu", "heat", "flow")
OPTIONS = {"query": list(METRICS), "history": "10h", "delay": "0s", "overrides": SMALL}


def serve_fleet(prometheus, hosts):
    """NaN rows of the arrays are absent. The test may change them later."""

    def reading(values, channel):
        def at(time):
            row = round((time - Clock.now) / 60) + PAST
            return None if row < 0 or np.isnan(values[row, channel]) else values[row, channel]

        return at

    prometheus.series = {
        name: [({"__name__": name, "instance": host}, reading(values, channel)) for host, values in hosts.items()]
        for channel, name in enumerate(METRICS)
    }
    return hosts


def two_hosts():
    return {name: waves(2000, seed=seed) for seed, name in enumerate("ab")}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A state folder, just after its first fit."""
    state = tmp_path_factory.mktemp("following")
    with pytest.MonkeyPatch.context() as patch, FakePrometheus().serving() as prometheus:
        patch.setattr("time.time", Clock())
        patch.setattr(refitting, "Job", InlineJob)
        serve_fleet(prometheus, two_hosts())
        service = Running(state=state, prometheus=prometheus.url, **OPTIONS)
        assert service.http.get("/readyz").status_code == 503
        assert service.settle().http.get("/readyz").status_code == 200, service.health.problems
        service.registry.database.run("PRAGMA wal_checkpoint(TRUNCATE)")
    return state


@pytest.fixture
def hosts(prometheus):
    return serve_fleet(prometheus, two_hosts())


@pytest.fixture
def resume(fitted, start, prometheus, clock, tmp_path):
    shutil.copytree(fitted, tmp_path / "state")
    return lambda **options: start(prometheus=prometheus.url, **OPTIONS | options)


def wind_on(service, clock, steps, at_once=1):
    for _ in range(steps // at_once):
        clock.now += 60 * at_once
        service.settle()


def assert_no_step_missed(service, clock, entity="a"):
    np.testing.assert_array_equal(
        service.stored(entity)[1], np.arange(Clock.now - 60 * (LOOK_BACK - 1), clock.now + 1, 60)
    )


def test_its_scores_are_those_of_pull_fit_and_detect_through_outages_and_crashes(
    resume, hosts, prometheus, clock, tmp_path
):
    hosts["a"][PAST + 20 : PAST + 45, 1] += 2
    hosts["b"][PAST + 70 : PAST + 74] = np.nan
    wind_on(service := resume(), clock, 30)
    (opened,) = service.events()
    assert (opened["open"], opened["labels"], opened["channels"][0]) == (True, {"instance": "a"}, "heat")
    assert (
        service.metric("mtad_anomaly_ratio", entity="a", instance="a")
        > 1
        > service.metric("mtad_anomaly_ratio", entity="b")
    )

    prometheus.down = True
    wind_on(service := resume(), clock, 90, at_once=30)
    assert [service.metric(f"mtad_{name}") for name in ("prometheus_up", "lag_seconds", "ready")] == [0, 5400, 1]
    assert "Can't reach Prometheus" in service.http.get("/api/v1/status").json()["problems"][0]
    prometheus.down = False
    wind_on(service, clock, 1)
    assert [(one["id"], one["start"], one["open"]) for one in service.events(entity="a")] == [
        (opened["id"], opened["start"], False)
    ]
    assert service.metric("mtad_prometheus_up") == 1 and not service.health.problems
    assert_no_step_missed(service, clock)

    def pulled(name, *flags):
        queries = [f"--query={name}" for name in METRICS]
        main(["pull", "--prometheus", prometheus.url, *queries, "--out", str(path := tmp_path / name), *flags])
        return path

    since = 121 + LOOK_BACK
    history = pulled("history.csv", "--history", "10h", "--delay", f"{since}m")
    result = Detector(settings=SMALL).fit(history).detect(pulled("new.csv", "--history", f"{since}m", "--delay", "0"))
    for name in hosts:
        assert_close(service.stored(name)[2].score, result[name].score, 1e-3)


def test_a_refit_leaves_out_what_alerted_misses_no_step_and_may_fail(resume, hosts, prometheus, clock, tmp_path):
    hosts["a"][PAST + 10 : PAST + 400, 1] += 2
    service = resume(refit="2h")
    wind_on(service, clock, 110, at_once=55)
    old = service.registry.models_in_use()
    clock.now += 600
    service.work()
    assert service.health.fitting
    prometheus.failures = [(401, "")]
    service.settle()
    assert service.registry.models_in_use() == old and service.metric("mtad_fits_total", result="failure") == 1
    assert "earlier model stays in use: Prometheus at" in service.health.problems["fit"]

    clock.now += 60
    service.work()
    assert service.health.fitting
    wind_on(service, clock, 5, at_once=5)
    wind_on(service, clock, 10)
    new = service.registry.models_in_use()
    assert not new & old and {path.name for path in (tmp_path / "state/models").iterdir()} == new
    assert service.registry.models[service.registry.entities["a"].model].fleet.entities["a"].scaler.span.max() < 1.2
    assert [(one["kind"], one["open"]) for one in service.events()] == [
        ("anomaly", True)
    ] and not service.health.problems
    assert_no_step_missed(service, clock)


@pytest.mark.slow
def test_a_new_host_gets_a_model_and_a_dead_one_is_silent_and_then_retired(resume, prometheus, clock, inline_fits):
    hosts = serve_fleet(prometheus, two_hosts() | {"new": waves(2000, seed=2)})
    hosts["new"][: PAST + 5] = np.nan
    hosts["b"][PAST + 10 : PAST + 15], hosts["b"][PAST + 15 :] = hosts["b"][PAST + 9], np.nan
    wind_on(service := resume(retire="2h", min_rows=100), clock, 40, at_once=10)
    assert [(one["entity"], one["kind"]) for one in service.events(open="true")] == [("b", "silent")]
    assert [service.metric("mtad_entities", state=state) for state in ("scored", "learning", "silent")] == [1, 1, 1]
    wind_on(service, clock, 100, at_once=20)
    assert service.metric("mtad_anomaly_ratio", entity="new") < 1 and set(service.registry.entities) == {"a", "new"}
    assert not service.events(open="true") and not service.events(entity="new")


def test_a_young_host_is_due_as_soon_as_it_has_enough_rows(start, prometheus, clock, inline_fits):
    serve_fleet(prometheus, two_hosts())["a"][: PAST - 279] = np.nan
    prometheus.series = {name: series[:1] for name, series in prometheus.series.items()}
    young = start(prometheus=prometheus.url, **OPTIONS).settle().registry.entities["a"]
    assert (young.model, young.fit_at - young.next_row) == (None, 300 - 280)


def test_a_gap_in_one_host_is_its_silence_and_a_gap_in_all_is_none(resume, hosts, clock):
    hosts["a"][PAST + 5 : PAST + 35] = np.nan
    for values in hosts.values():
        values[PAST + 60 : PAST + 100] = np.nan
    wind_on(service := resume(), clock, 120, at_once=120)
    assert [(one["entity"], one["reason"]) for one in service.events(kind="silent")] == [
        ("a", "no rows came for 31 minutes.")
    ]


@pytest.mark.parametrize("restarted", [False, True])
def test_an_outage_longer_than_retire_silences_and_retires_nobody(resume, hosts, prometheus, clock, restarted):
    hosts["a"][PAST + 1 : PAST + 203] = hosts["b"][PAST + 1 : PAST + 205] = np.nan  # scrapes resume in turn
    service, prometheus.down = resume(retire="1h"), True
    wind_on(service, clock, 200, at_once=200)
    service, prometheus.down = resume(retire="1h") if restarted else service, False
    wind_on(service, clock, 8)
    assert not service.events(kind="silent") and all(
        one.model and one.last == clock.now for one in service.registry.entities.values()
    )
    hosts["a"][PAST + 209 :] = np.nan
    wind_on(service, clock, 14)
    assert [one["entity"] for one in service.events(kind="silent")] == ["a"]


def test_neither_a_step_that_always_fails_nor_a_slow_server_stops_the_catching_up(resume, hosts, prometheus, clock):
    prometheus.bad_step, prometheus.too_slow_above = ("heat", clock.now + 60 * 37), 30
    wind_on(service := resume(), clock, 150, at_once=150)
    wind_on(service, clock, 4)
    assert_no_step_missed(service, clock)
    assert np.argwhere(np.isnan(service.stored("a")[2].readings)).tolist() == [[LOOK_BACK + 36, 2]]
    assert "duplicate series" in service.health.notices[0] and not service.health.problems


def test_what_ended_before_the_first_start_alerts_nobody(start, fitted, hosts, prometheus, alertmanager, clock):
    hosts["a"][PAST - 55 : PAST - 53, 1] += 0.4
    hosts["b"][PAST - 55 :, 1] += 2
    flags = {"model": next((fitted / "models").iterdir()), "alertmanager": [alertmanager.url], "overrides": {}}
    service = start(prometheus=prometheus.url, **OPTIONS | flags).settle()
    assert {(one["entity"], one["open"]) for one in service.events()} == {("a", False), ("b", True)}
    assert {owed.event.entity for owed in service.registry.outbox.owed(alertmanager.url)} == {"b"}


def test_a_dead_targets_repeated_sample_is_not_stuck(start, prometheus, clock, tmp_path):
    rows = pl.DataFrame(waves(500), METRICS).with_columns(time=Clock.now + 10 * pl.int_range(-600, -100))
    Detector("linear", settings={"model.window": 6}).fit({"a": rows, "b": rows}).save(tmp_path / "model")

    def reading(channel, frozen):
        return lambda time: waves(1, start=round((min(time, Clock.now) if frozen else time) - Clock.now) // 10 + 900)[
            0, channel
        ]

    prometheus.series = {
        name: [({"__name__": name, "instance": host}, reading(channel, host == "a" or not channel)) for host in "ab"]
        for channel, name in enumerate(METRICS)
    }
    service = start(
        prometheus=prometheus.url, query=list(METRICS), step="10s", delay="0", model=tmp_path / "model"
    ).settle()
    wind_on(service, clock, 5)
    assert [(one["entity"], one["channels"]) for one in service.events(kind="stuck")] == [("b", ["cpu"])]
    wind_on(service, clock, 1)
    assert [one["entity"] for one in service.events(kind="stuck")] == ["b", "a"]


def test_a_bad_query_stops_a_first_start(start, hosts, prometheus, tmp_path):
    with pytest.raises(InputError, match="parse error"):
        start(state=tmp_path / "new", prometheus=prometheus.url, query=["sum("]).work()


def test_a_damaged_model_is_fitted_again_and_the_service_goes_on(resume, hosts, tmp_path):
    next((tmp_path / "state/models").glob("*/manifest.json")).write_text("{")
    service = resume()
    assert (
        not service.health.ready
        and [(one.model, one.fit_at) for one in service.registry.entities.values()] == [(None, 0)] * 2
    )


def test_a_folder_of_version_1_goes_on_with_its_models_and_its_open_alert(
    start, hosts, prometheus, alertmanager, clock, inline_fits, tmp_path
):
    """dd04a6a wrote it half an hour after its first fit, and then gave the expected scores."""
    folder = ROOT / "tests/fixtures/service-1-following"
    then = json.loads((folder / "expected.json").read_text())
    shutil.copytree(folder / "state", tmp_path / "state")
    hosts["a"][PAST + 20 : PAST + 45, 1] += 2
    clock.now += 1800
    service = start(prometheus=prometheus.url, alertmanager=[alertmanager.url], refit="2h", **OPTIONS).settle()
    assert all(old.items() <= new.items() for old, new in zip(then["events"], service.events(), strict=True))
    service.notifiers[0].tell(clock.now)
    assert [alert["labels"] for alert in alertmanager.take()] == then["labels"]
    wind_on(service, clock, 30, at_once=30)
    for name, scores in then["scores"].items():
        assert_close(service.stored(name)[2].score[-40:], np.array(scores), 1e-3)
    assert service.metric("mtad_model_age_seconds", entity="a") == 3600 and not service.health.fits
    assert service.http.post("/api/v1/events/1/verdict", json={"verdict": "real"}).json()["verdict"] == "real"
    wind_on(service, clock, 70, at_once=70)
    assert service.metric("mtad_model_age_seconds", entity="a") == 0 and not service.events(open="true")
