"""Entities that come and go, and incidents."""

from tests.service.small_site import STEP, STEPS_A_DAY, at, found, judge, strong


def replace(site, old, new, step, **labels):
    site.machines[old].values = site.machines[old].values[: int(at(step)) // STEP - site.machines[old].first]
    site.add(new, (at(step) - site.start + 1) / 86_400, 20, **labels)


def test_a_new_pod_is_watched_from_its_first_step_and_one_that_is_replaced_is_no_alert(serve, site):
    replace(site, "pod-8", "new", 5, app="api")
    site.rows("new", "heat", at(5), at(8))[:] += 25
    site.rows("pod-8", "memory", at(2))[:] += 25
    service = serve().wind_on(20, at_once=2)
    assert found(service) == [("pod-8", "anomaly", "memory"), ("new", "anomaly", "heat")] and not service.events(
        open="true"
    )
    assert service.events()[1]["labels"] == {"instance": "new", "app": "api"} and not service.health.fits
    assert (
        service.metric("mtad_entities", state="scored") == 5
        and service.metric("mtad_anomaly_ratio", entity="pod-8") is None
    )


def test_a_group_that_vanishes_is_one_alert_until_it_has_a_member_again(serve, site):
    replace(site, "pod-8", "new", 3, app="api")
    replace(site, "pod-9", "newer", 4, app="api")
    for name in ("new", "newer"):
        site.add(name, 0.2, 20, app="api")
    assert found(service := serve().wind_on(20, at_once=2)) == [("pod-9", "silent")]
    assert not service.wind_on(12, at_once=2).events(open="true") and len(service.events()) == 1


def test_entities_that_have_gone_make_way_at_the_limit(serve, site):
    replace(site, "a", "new", 2)
    service = serve(max_entities=5).wind_on(4)
    assert service.metric("mtad_entities_unwatched") == 1
    assert not service.wind_on(12, at_once=2).health.problems and "new" in service.registry.entities


def test_a_groups_change_is_accepted_once_for_all_its_members_and_their_successors(serve, site):
    replace(site, "pod-8", "new", 30, app="api")
    for name in ("pod-8", "pod-9", "new"):
        site.rows(name, "memory", at(2))[:] += 20
    service = serve().wind_on(10, at_once=10)
    judge(service, service.events()[0], "new-normal")
    assert sorted(strong(service.wind_on(STEPS_A_DAY // 2, at_once=6))) == [("pod-8", "memory"), ("pod-9", "memory")]
    assert not service.events(open="true")


def test_a_verdict_on_a_rollouts_first_pod_holds_for_the_later_ones(serve, site):
    site.add("pod-10", -1, 20, app="api")
    for old, new, step in (("pod-8", "first", 2), ("pod-9", "second", 20), ("pod-10", "third", 36)):
        replace(site, old, new, step, app="api")
        site.rows(new, "memory", 0)[:] += 20
    service = serve().wind_on(8, at_once=8)
    judge(service, service.events()[0], "new-normal")
    assert strong(service.wind_on(48, at_once=4)) == [("first", "memory")]


def test_events_with_one_cause_share_an_incident_label(serve, site, alertmanager, clock):
    for name, metric, first in (
        ("a", "heat", 2),
        ("b", "heat", 4),
        ("c", "memory", 2),
        ("pod-8", "heat", 2),
        ("pod-9", "heat", 20),
    ):
        site.rows(name, metric, at(first), at(first + 5))[:] += 25
    service = serve(alertmanager=[alertmanager.url]).wind_on(22)
    service.notifiers[0].tell(clock.now)
    incident = {alert["labels"]["entity"]: alert["labels"]["incident"] for alert in alertmanager.take()}
    assert incident["a"] == incident["b"] == incident["pod-8"] and len(set(incident.values())) == 3
    assert {event["entity"] for event in service.events(incident=incident["a"])} == {"a", "b", "pod-8"}
