"""Lasting changes and verdicts, through refits."""

import numpy as np
import pytest

from mtad_jax.service.fitting import rebasing
from tests.service.small_site import OPTIONS, STEPS_A_DAY, at, found, judge, strong, wind_on


@pytest.mark.slow
def test_refits_learn_what_has_lasted_or_recurs_and_not_a_long_fault(serve, site):
    site.rows("a", "memory", at(10))[:] += 20
    site.rows("b", "memory", at(10), at(110))[:] += 20
    for day in range(8):
        site.rows("c", "memory", at(20 + day * STEPS_A_DAY), at(26 + day * STEPS_A_DAY))[:] += 20
    service = serve(refit="1d").wind_on(5 * STEPS_A_DAY, at_once=48)
    assert sorted(strong(service)) == [("a", "memory"), ("b", "memory"), *[("c", "memory")] * 3]
    low, high = ({name: part[-1, 2] for name in "ab" for part in [service.stored(name)[2][end]]} for end in (9, 10))
    assert 76 < low["a"] < high["a"] < 84 and 56 < low["b"] < high["b"] < 64
    assert not service.stored("a")[2].accepted[-1].any()  # the model itself has the level
    site.rows("a", "memory", at(725), at(729))[:] -= 10  # between the old level and the new
    assert strong(service.wind_on(12, at_once=12))[5:] == [("a", "memory")]


@pytest.mark.parametrize(
    ("metric", "change"),
    [
        ("memory", lambda rows: rows + 20),
        ("load", lambda rows: rows * 1.8),
        ("memory", lambda rows: 60 + (rows - 60) * 8),
    ],
    ids=["level", "gain", "noise"],
)
def test_new_normal_ends_the_event_at_once_and_the_next_fault_is_seen(serve, site, alertmanager, clock, metric, change):
    site.rows("a", metric, at(2))[:] = change(site.rows("a", metric, at(2)))
    site.rows("a", metric, at(140), at(144))[:] += 70
    service = serve(alertmanager=[alertmanager.url], merge_gap=3).wind_on(16, at_once=16)
    service.notifiers[0].tell(clock.now)
    (event,) = service.events()
    assert {name: judge(service, event, "new-normal")[name] for name in ("open", "verdict")} == {
        "open": False,
        "verdict": "new-normal",
    }
    service.notifiers[0].tell(clock.now + 1)
    assert alertmanager.take()[-1]["annotations"]["ended"]
    service = serve(merge_gap=3).wind_on(120, at_once=4)
    assert strong(service) == [("a", metric)] and service.events()[0]["verdict"] == "new-normal"
    last = service.events()[-1]["id"]
    assert found(service.wind_on(8, at_once=8), after=last) == [("a", "anomaly", metric)]


def test_a_verdict_at_night_holds_for_office_hours_that_are_multiplied(start, site, clock, inline_fits):
    site.machines = {"a": (machine := site.machines["a"])}
    hours = (machine.first + np.arange(len(machine.values))) % STEPS_A_DAY / 6
    machine.values[:, 0] = machine.values[:, 2][::-1] - 40 + 40 * ((hours >= 9) & (hours < 17))
    site.rows("a", "load", at(30))[:] *= 1.6  # at about 20:00
    service, clock.now = start(prometheus=site.url, **OPTIONS).settle(), at(40)
    judge(service, service.settle().events()[-1], "new-normal")
    assert strong(wind_on(service, clock, 2 * STEPS_A_DAY, 6)) == [("a", "load")]


def test_an_entity_that_never_stops_alerting_is_refitted_at_last(start, site, clock, inline_fits):
    site.machines = {"a": site.machines["a"]}
    site.rows("a", "memory", at(2))[:] += 20
    site.rows("a", "memory", at(2))[::6] -= 60  # which keeps the level from being accepted
    service = start(prometheus=site.url, **OPTIONS | {"refit": "1d", "history": "4d"}).settle()
    assert wind_on(service, clock, 3 * STEPS_A_DAY, 72).metric("mtad_model_age_seconds", entity="a") == 0


def test_a_verdict_can_be_taken_back_and_never_hides_a_later_fault_of_other_channels(serve, site):
    site.rows("a", "heat", at(2), at(5))[:] += 25
    site.rows("a", "memory", at(20))[:] += 25
    service = serve().wind_on(24, at_once=24)
    old, new = service.events()
    judge(service, old, "new-normal")
    assert [judge(service, new, verdict)["open"] for verdict in ("real", "harmless", "new-normal")] == [
        True,
        True,
        False,
    ]
    assert not service.wind_on(4).events(open="true") and judge(service, new, None)["verdict"] is None
    assert found(service.wind_on(1), open="true") == [("a", "anomaly", "memory")]


def test_new_normal_on_conditions(serve, site):
    site.rows("a", "memory", at(1))[:] = 60.5
    site.machines["b"].values = site.machines["b"].values[: 10 * STEPS_A_DAY + 1]
    service = serve().wind_on(40, at_once=40)
    conditions = [event for event in service.events(open="true") if event["kind"] != "anomaly"]
    assert {(event["entity"], event["kind"]) for event in conditions} == {("a", "stuck"), ("b", "silent")}
    for event in conditions:
        judge(service, event, "new-normal")
    assert not [event for event in service.wind_on(20, at_once=5).events(open="true") if event["kind"] != "anomaly"]


def test_with_the_earlier_steps_new_normal_mutes_those_channels(start, site, clock, inline_fits):
    overrides = OPTIONS["overrides"] | {"scoring.stages": "blended"}
    site.machines = {"a": site.machines["a"]}
    site.rows("a", "memory", at(2))[:] += 20
    service = start(prometheus=site.url, **OPTIONS | {"overrides": overrides}).settle()
    clock.now = at(8)
    judge(service, service.settle().events(open="true")[0], "new-normal")
    clock.now = at(16)
    assert not service.settle().events(open="true")


@pytest.mark.slow
def test_refits_tune_on_verdicts_and_keep_real_faults_out(serve, site):
    rng, starts = np.random.default_rng(0), np.arange(10, 680, 37)
    for name in "abc":
        for number, first in enumerate(starts + rng.integers(0, 9, len(starts))):
            site.rows(name, "memory" if number % 3 else "heat", at(first), at(first + 4))[:] += 14
    service = serve(refit="4d").wind_on(4 * STEPS_A_DAY - 4, at_once=286)
    for event in service.events(kind="anomaly"):
        judge(service, event, "real" if event["channels"][0] == "heat" else "harmless")
    last = service.wind_on(4, at_once=4).events()[-1]["id"]
    assert service.registry.models[service.registry.entities["a"].model].fleet.tuning
    assert sorted(found(service.wind_on(110, at_once=110), after=last)) == [(name, "anomaly", "heat") for name in "abc"]
    for event in service.events():  # the tuning outlasts its verdicts
        judge(service, event, None)
    service = serve(refit="1h").wind_on(6, at_once=6)
    assert service.metric("mtad_model_age_seconds", entity="a") == 0
    assert service.registry.models[service.registry.entities["a"].model].fleet.tuning


def test_the_verdict_route_has_the_guards_of_the_rows_route(serve, site):
    site.rows("a", "heat", at(2), at(5))[:] += 25
    http, good = serve(token="secret").wind_on(6, at_once=6).http, {"json": {"verdict": "real"}}

    def status(path="1", headers=(), **body):
        return http.post(
            f"/api/v1/events/{path}/verdict", headers={"Authorization": "Bearer secret", **dict(headers)}, **body
        ).status_code

    assert status(headers={"Authorization": ""}, **good) == 401
    assert status(headers={"Origin": "http://elsewhere.example"}, **good) == 403
    assert status(data={"verdict": "real"}) == status(headers={"Content-Type": "text/plain"}, content="{}") == 415
    assert status(json={"verdict": "real" * 1000}) == 413 and status("7", **good) == status("x", **good) == 404
    for body in ({"verdict": "fine"}, {"verdict": ["real"]}, {}, ["real"], {"verdict": "real", "id": 2}):
        assert status(json=body) == 400
    assert status(content=b"\xff{") == 400 and status(**good) == 200


@pytest.mark.parametrize(("gain", "offset", "slope"), [(1, 30, 0), (2, 0, 0), (0.5, 3, 0), (1, 40, 1e-4)])
def test_rebased_rows_are_those_that_the_change_would_have_given(gain, offset, slope):
    seconds = 600.0 * np.arange(14 * STEPS_A_DAY)
    weekly = 10 * np.sin(2 * np.pi * seconds / 86_400) * np.where((seconds // 86_400 + 3) % 7 < 5, 1, 0.4)
    plain = 50 + weekly * (not slope) + slope * seconds + np.random.default_rng(0).normal(size=len(seconds))
    after = seconds >= 11 * 86_400
    channel = rebasing.Channel(np.where(after, gain * plain + offset, plain), seconds, seconds, 600)
    rebasing.rebase(channel, 11 * 86_400, ~after, after)
    assert np.abs(channel.values - (gain * plain + offset)).max() < 0.7
