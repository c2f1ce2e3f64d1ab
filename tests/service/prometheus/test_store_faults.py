"""A passing fault in the store loses no row, a lasting one stops only what it must, and either shows."""

import numpy as np
import pytest

from mtad_jax import InputError
from mtad_jax.service.prometheus.narrowing import Selection
from tests.service.site import METRICS, Outage
from tests.service.small_site import HOSTS, STEP, STEPS_A_DAY, at, found

FOR_EVER = (0, np.inf)


def problems(service):
    return " ".join(service.http.get("/api/v1/status").json()["problems"])


@pytest.mark.parametrize(
    ("kind", "shown"),
    [
        (422, "a store is down"),
        (500, "a store is down"),
        ("partial", "only in part"),
        ("empty", "stopped giving series"),
    ],
)
def test_a_fault_of_the_whole_store_is_waited_out(serve, site, kind, shown):
    site.rows("a", "heat", at(2), at(4))[:] += 25
    site.outages.append(Outage(kind, (at(1), at(6)), (at(1), at(6)), entities=("a",) if kind == "partial" else None))
    service = serve().wind_on(5)
    assert shown in problems(service) and not service.events()
    assert [service.metric(f"mtad_{name}") for name in ("query_up", "lag_seconds")] == [0, 5 * STEP]
    service.wind_on(4)
    assert np.unique(np.diff(service.stored("a")[1])).tolist() == [STEP] and service.stored("a")[1][-1] == at(9)
    assert found(service) == [("a", "anomaly", "heat")] and not problems(service)


@pytest.mark.parametrize(
    "outage",
    [
        {"kind": 422, "metrics": ("heat",)},
        {"kind": "empty", "metrics": ("heat",)},
        {"kind": "partial", "entities": ("a",)},
    ],
)
def test_scoring_goes_on_around_a_long_fault_and_its_rows_are_scored_when_they_come(
    serve, site, alertmanager, clock, outage
):
    site.rows("a", "heat", at(10), at(14))[:] += 25
    site.rows("b", "load", at(20), at(23))[:] += 25
    site.outages.append(Outage(lasts=(at(1), at(30)), steps=(at(1), at(30)), **outage))
    service = serve(alertmanager=[alertmanager.url]).wind_on(28, at_once=2)
    assert found(service) == [("b", "anomaly", "load")] and service.metric("mtad_lag_seconds") == 0
    assert service.metric("mtad_query_up", query="heat") == 0 and problems(service)
    assert (service.metric("mtad_steps_owed") == 28) == (outage["kind"] != "empty")
    service = serve(alertmanager=[alertmanager.url]).wind_on(12, at_once=2)
    assert found(service) == [("b", "anomaly", "load"), ("a", "anomaly", "heat")]
    assert service.metric("mtad_steps_owed") == 0 and not problems(service)
    late = service.events()[1]
    assert late["reason"].startswith("heat was") and 4 <= late["rows"] <= 6
    assert service.http.get("/api/v1/charts", params={"entity": "a", "event": late["id"]}).json()["curves"]
    service.notifiers[0].tell(clock.now)
    assert {alert["labels"]["entity"] for alert in alertmanager.take()} == {"a", "b"}


def test_rows_that_an_agent_sends_late_are_scored(serve, site):
    site.rows("a", "heat", at(3), at(6))[:] += 25
    site.outages.append(Outage("empty", (0, at(14)), (at(1), at(8)), entities=("a",)))
    site.outages.append(Outage("empty", FOR_EVER, (at(1), at(10)), entities=("b",)))  # which never come
    assert not (service := serve().wind_on(12, at_once=2)).events()
    assert found(service.wind_on(20, at_once=2)) == [("a", "anomaly", "heat")]


def test_a_late_fault_is_neither_hidden_by_another_channels_nor_told_twice(serve, site):
    site.rows("a", "heat", at(8), at(20))[:] += 25
    site.rows("a", "load", at(12), at(14))[:] += 25
    site.rows("b", "heat", at(1), at(30))[:] += 25
    site.outages.append(Outage(422, (at(4), at(24)), (at(4), at(24)), ("heat",)))
    events = found(serve().wind_on(36, at_once=2))
    assert sorted(events) == [("a", "anomaly", "heat"), ("a", "anomaly", "load"), ("b", "anomaly", "heat")]


def test_one_series_that_comes_late_is_scored(serve, site):
    site.rows("a", "heat", at(3), at(6))[:] += 25
    site.outages.append(Outage("empty", (0, at(22)), (at(1), at(16)), ("heat",), ("a",)))
    assert found(serve().wind_on(44, at_once=2)) == [("a", "missing", "heat"), ("a", "anomaly", "heat")]


@pytest.mark.parametrize(("kind", "metrics"), [("too large", ("heat",)), (400, METRICS), (500, ("heat",))])
def test_a_step_that_always_fails_is_passed_over_and_at_last_given_up(serve, site, kind, metrics):
    site.outages.append(Outage(kind, FOR_EVER, (at(2), at(3)), metrics))
    site.rows("a", "heat", at(8), at(11))[:] += 25
    service = serve().wind_on(10)
    assert found(service) == [("a", "anomaly", "heat")]
    assert [service.metric(f"mtad_{name}") for name in ("lag_seconds", "steps_owed", "steps_lost_total")] == [0, 1, 0]
    assert "still being asked for: 1" in service.http.get("/api/v1/status").text
    service.wind_on(STEPS_A_DAY + 72, at_once=72)
    assert [service.metric(f"mtad_{name}") for name in ("steps_owed", "steps_lost_total", "problems")] == [0, 1, 0]


def test_a_host_that_dies_while_one_query_fails_is_still_silent(serve, site):
    site.outages += [
        Outage(422, FOR_EVER, (at(1), np.inf), ("heat",)),
        Outage("empty", FOR_EVER, (at(9), np.inf), entities=("a",)),
    ]
    assert found(serve().wind_on(24, at_once=2)) == [("a", "silent")]


def test_a_host_is_silent_even_if_the_newest_step_is_never_there_yet(serve, site):
    site.outages += [Outage("empty", (at(step), at(step + 1)), (at(step), np.inf)) for step in range(1, 20)]
    site.outages.append(Outage("empty", FOR_EVER, (at(2), np.inf), entities=("a",)))
    assert found(serve().wind_on(18, at_once=2)) == [("a", "silent")]


def test_what_ended_days_before_the_service_could_read_it_alerts_nobody(serve, site, alertmanager, clock):
    site.rows("a", "heat", at(5), at(40))[:] += 25
    site.rows("b", "heat", at(280), at(284))[:] += 25
    service, clock.now = serve(alertmanager=[alertmanager.url]), clock.now + 288 * STEP
    while service.work():  # between pages, an old event is open
        service.notifiers[0].tell(clock.now)
    assert len(service.events()) == 2 and {alert["labels"]["entity"] for alert in alertmanager.take()} == {"b"}


def test_a_refit_pulls_only_what_is_new_and_its_failures_starve_no_newcomer(serve, site, clock):
    site.add("new", -5, 20)
    site.outages += [
        Outage("empty", (0, at(150)), entities=("new",)),
        Outage(422, (at(146), at(200)), (0, at(140)), ("heat",)),
    ]
    service = serve(refit="25h").wind_on(144, at_once=144)
    old = service.registry.entities["a"].model
    service.wind_on(16, at_once=4)
    assert (
        service.metric("mtad_fits_total", result="failure") > 1 and "a store is down" in service.health.problems["fit"]
    )
    assert service.registry.entities["a"].model == old and service.registry.entities["new"].model
    service.wind_on(36, at_once=36)
    site.points = 0
    service.wind_on(4, at_once=4)
    assert service.registry.entities["a"].model != old and service.metric("mtad_model_age_seconds", entity="a") == 0
    assert not service.health.problems and site.points < 6 * 3 * 350  # of 1,152 steps


def test_a_newcomers_fit_pulls_its_own_series_alone(serve, site):
    site.add("new", -5, 20)
    service = serve().wind_on(1)
    assert service.registry.entities["new"].model and site.points < 3 * (5 * STEPS_A_DAY + 20)


@pytest.mark.parametrize(
    ("promql", "narrowed"),
    [
        ("up", 'up{pod=~"a"}'),
        ('{__name__=~"x|y}"}', '{pod=~"a",__name__=~"x|y}"}'),
        ("up offset 1h", '(up offset 1h\n) and on (pod) (label_replace(vector(1), "pod", "a", "", ""))'),
    ],
)
def test_only_a_bare_selector_gets_a_matcher(promql, narrowed):
    assert Selection("pod", ("a",)).applied_to(promql) == narrowed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"query": ["load", "heat", "memroy"]}, "'memroy' gives no series"),
        ({"query": [*METRICS, "sum("]}, "parse error"),
        ({"by": "instnace"}, "labels of --by"),
        ({"share_by": "ap"}, "no series has the label ap"),
    ],
)
def test_a_mistyped_start_changes_nothing(serve, options, message):
    models = serve().registry.models_in_use()
    with pytest.raises(InputError, match=f"{message}.*Nothing stored was changed"):
        serve(**options).work()
    service = serve().wind_on(1)
    assert service.registry.models_in_use() == models and service.metric("mtad_rows_scored_total") == 5


def test_under_other_queries_each_model_serves_until_its_replacement_does(serve, site, clock, monkeypatch):
    site.rows("a", "heat", at(3), at(6))[:] += 25
    service = serve(query=["load", "heat", "memory=load"])
    models = service.registry.models_in_use()
    with monkeypatch.context() as patch:
        patch.setattr(service.refitter, "work", lambda: False)
        assert found(service.wind_on(20, at_once=5)) == [("a", "anomaly", "heat")]
    assert not service.wind_on(20, at_once=5).registry.models_in_use() & models and len(service.events()) == 1


def test_under_another_step_the_old_state_is_kept_until_there_are_new_models(serve, site, tmp_path, monkeypatch):
    service = serve(by="app,instance")
    with monkeypatch.context() as patch:
        patch.setattr(service.refitter, "work", lambda: False)
        assert not service.settle().health.ready
    assert serve(state=tmp_path / "state/before-change").health.ready
    assert service.settle().health.ready and not (tmp_path / "state/before-change").exists()
    assert set(service.registry.entities) >= {f"/{host}" for host in HOSTS}
