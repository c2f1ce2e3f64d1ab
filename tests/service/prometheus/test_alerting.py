import datetime

import pytest

from mtad_jax import InputError
from mtad_jax.service.prometheus.alerting import Notifier
from tests.service.fakes import FakeAlertmanager
from tests.service.samples import recent

WEB = recent().filter(entity="web")  # its fault is in rows 100 to 129


class Alerting:
    def __init__(self, service, clock):
        self.service, self.clock = service, clock
        parts = (service.registry.events, service.health, "http://ops/mtad")
        self.notifiers = [Notifier(server, *parts) for server in service.config.alertmanagers]

    def push(self, first, stop):
        self.service.receiver.receive(WEB[first:stop].write_csv().encode())

    def sent(self, fake, after=0, member=0):
        """Each alert, and how far ahead it ends."""
        self.clock.now += after
        self.notifiers[member].tell(self.clock.now)
        return [
            (one, datetime.datetime.fromisoformat(one["endsAt"]).timestamp() - self.clock.now) for one in fake.take()
        ]


@pytest.fixture
def alerting(start, model, clock):
    return lambda *fakes: Alerting(start(model=model, alertmanager=[fake.url for fake in fakes]), clock)


def test_an_event_fires_is_resent_each_minute_through_a_crash_and_resolves_once(alerting, alertmanager):
    live = alerting(alertmanager)
    live.push(0, 110)
    ((alert, ahead),) = live.sent(alertmanager)
    (event,) = live.service.events()
    assert ahead == 240 and alert["labels"] == {"alertname": "MtadAnomaly", "kind": "anomaly", "entity": "web"}
    assert alert["annotations"]["reason"] == event["reason"] and alert["annotations"]["channels"].startswith(
        "<b>heat</b>"
    )
    assert alert["generatorURL"] == f"http://ops/mtad/#event={event['id']}" and alert["startsAt"] == event["start"]
    assert not live.sent(alertmanager, after=59) and [ahead for _, ahead in live.sent(alertmanager, after=1)] == [240]

    live = alerting(alertmanager)
    assert [(one["labels"], one["startsAt"]) for one, _ in live.sent(alertmanager)] == [
        (alert["labels"], alert["startsAt"])
    ]
    live.push(110, 240)
    ((resolved, ahead),) = live.sent(alertmanager)
    assert ahead <= 0 and resolved["labels"] == alert["labels"]
    assert not live.sent(alertmanager, after=600) and not alerting(alertmanager).sent(alertmanager)


def test_a_member_that_was_down_hears_of_what_it_missed(alerting, alertmanager):
    with FakeAlertmanager().serving() as second:
        live, second.down = alerting(alertmanager, second), True
        for rows in ((0, 110), (110, 240)):
            live.push(*rows)
            assert len(live.sent(alertmanager)) == 1
            with pytest.raises(InputError, match="can't reach Alertmanager"):
                live.sent(second, member=1)
        assert live.service.metric("mtad_events_undelivered", alertmanager=second.url) == 1
        second.down = False
        ((late, ahead),) = live.sent(second, after=900, member=1)
        assert ahead > 0 and "ended" in late["annotations"] and not live.sent(second, after=31, member=1)
        assert [ahead <= 0 for _, ahead in live.sent(second, after=5, member=1)] == [True]
        assert not live.sent(alertmanager) and not live.sent(second, after=600, member=1)


def test_the_end_of_one_event_never_resolves_the_next(alerting, alertmanager):
    live = alerting(alertmanager)
    live.push(0, 110)
    live.sent(alertmanager)
    live.push(110, 220)
    live.service.receiver.receive(WEB[220:230].with_columns(cpu=9.0).write_csv().encode())
    ((alert, ahead),) = live.sent(alertmanager)
    assert ahead == 240 and alert["annotations"]["reason"].startswith("cpu was 9")
