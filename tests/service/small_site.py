"""A site of three hosts and a deployment, which the fixture `serve` has just fitted."""

from tests.service.fakes import Clock
from tests.service.samples import SMALL
from tests.service.site import DAY, METRICS, Site

STEP, HOSTS = 600, ("a", "b", "c")
STEPS_A_DAY = DAY // STEP
OPTIONS = {"query": list(METRICS), "step": "10m", "history": "8d", "delay": "0", "refit": "100d", "share_by": "app"}
OPTIONS |= {"overrides": SMALL | {"alerts.patience": "10h"}}


def at(steps):
    """The time of a step, counted from the last before the clock's start."""
    return (Clock.now // STEP + steps) * STEP


def small_site():
    site = Site(Clock.now, STEP)
    for host in HOSTS:
        site.add(host, -10, 20)
    for number in range(10):  # each lives for two days, and the last two until the end
        site.add(f"pod-{number}", number - 10, number - 8 if number < 8 else 20, app="api")
    return site


def wind_on(service, clock, steps, at_once):
    for _ in range(steps // at_once):
        clock.now += STEP * at_once
        service.settle()
    return service


def found(service, **query):
    """Each event's entity, kind and leading channel."""
    return [(event["entity"], event["kind"], *event["channels"][:1]) for event in service.events(**query)]


def strong(service, **query):
    """Noise alone raises a weak alert now and then."""
    events = service.events(kind="anomaly", **query)
    return [(event["entity"], event["channels"][0]) for event in events if event["severity"] > 0.2]


def judge(service, event, verdict):
    answer = service.http.post(f"/api/v1/events/{event['id']}/verdict", json={"verdict": verdict})
    assert answer.status_code == 200, answer.text
    return answer.json()
