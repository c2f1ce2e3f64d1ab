"""Sixty days of the service on a simulated clock, left alone but for one verdict."""

import collections
import datetime
import gc
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from mtad_jax.support.machine import return_freed_memory
from tests.service.conftest import Clock
from tests.service.site import DAY, HOUR, METRICS, Outage, Site

pytestmark = pytest.mark.long
DAYS, HOSTS, POD_DAYS, PATIENCE = 60, ("shifts", "grows", "gains-a-job", "recovers"), 0.9, 12 * HOUR
SEED, STEP = int(os.environ.get("MTAD_SOAK_SEED", 0)), int(os.environ.get("MTAD_SOAK_STEP", 300))


def at(day):
    return Clock.now + day * DAY


class Planted(NamedTuple):
    entity: str
    start: float
    end: float


def add_fleet(site):
    for host in HOSTS:
        site.add(host, -15, DAYS + 1)
    for number, born in enumerate(np.arange(-15, DAYS + 1, POD_DAYS / 3)):
        site.add(f"pod-{number}", born, born + POD_DAYS, deployment="api")


def add_lasting_changes(site):
    """Each with the time for which it may alert."""
    site.rows("shifts", "heat", at(6.3))[:] += 14
    site.rows("shifts", "memory", at(41.6))[:] -= 20
    site.rows("grows", "load", at(19.6))[:] *= 1.8
    site.rows("grows", "heat", at(36.3))[:] *= 1.5
    site.rows("recovers", "memory", at(12.2), at(13.1))[:] += 15
    for day in range(30, DAYS):
        site.rows("gains-a-job", "memory", at(day + 0.4), at(day + 0.4) + HOUR)[:] += 20
    pods = [name for name in site.machines if name.startswith("pod")]
    for pod in pods:
        site.rows(pod, "memory", at(24.5))[:] += 12
    once = [
        Planted(name, at(day), at(day) + 1.3 * PATIENCE)
        for name, day in (("shifts", 6.3), ("shifts", 41.6), ("recovers", 12.2), ("grows", 36.3))
    ]
    once.append(Planted("grows", at(19.6), at(19.6) + 2 * HOUR))
    return once, [Planted("gains-a-job", at(30.4), at(33.6)), *(Planted(pod, at(24.5), at(25.3)) for pod in pods)]


def add_outages(site):
    """Gives the middle of each."""
    kinds = [
        {"kind": "down"},
        {"kind": 422},
        {"kind": 500, "metrics": ("heat",)},
        {"kind": "partial", "entities": HOSTS[:2]},
        {"kind": "empty"},
        {"kind": "empty", "metrics": ("heat",)},
        {"kind": "empty", "entities": HOSTS[:1]},
    ]
    for day, kind in zip(np.arange(2.2, DAYS, 4.1), 2 * kinds, strict=False):
        span = at(day), at(day) + 4 * HOUR
        site.outages.append(Outage(lasts=span, steps=span if kind["kind"] != "down" else (0, np.inf), **kind))
    middles = [outage.lasts[0] + 1.5 * HOUR for outage in site.outages]
    for day, kind in ((9.5, "too large"), (27.5, 400), (47.5, 500)):
        site.outages.append(Outage(kind, (0, np.inf), (at(day), at(day) + STEP), metrics=("load",)))
    return middles


def add_faults(site, in_outages, busy):
    """One in each outage, on a host and a metric that it hides, and one about every other day."""
    faults, rng = [], site.rng
    for start, entity in [
        *((start, HOSTS[0]) for start in in_outages),
        *((at(day), None) for day in rng.uniform(1, DAYS - 1, 35)),
    ]:
        end = start + rng.uniform(0.5, 1.2) * HOUR
        alive = [
            name
            for name in site.machines
            if len(site.rows(name, "heat", start - HOUR, start)) and len(site.rows(name, "heat", end))
        ]
        fault = Planted(entity or rng.choice(alive), start, end)
        if not any(overlap(fault, other, 3 * HOUR) for other in (*faults, *busy)):
            site.rows(fault.entity, "heat" if entity else rng.choice(METRICS), start, end)[:] += 25
            faults.append(fault)
    return faults


def overlap(first, second, margin=0):
    return first.entity == second.entity and first.start - margin <= second.end and second.start - margin <= first.end


def megabytes(folder):
    gc.collect()
    return_freed_memory()
    resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return resident / 1e6, sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def firings(alertmanager, now, ends):
    """The alerts that Alertmanager would take as new. `ends` has when each is over."""
    for alert in alertmanager.take():
        identity, end = (
            str(sorted(alert["labels"].items())),
            datetime.datetime.fromisoformat(alert["endsAt"]).timestamp(),
        )
        if end > now and identity not in ends:
            yield alert
        ends[identity] = end
        if end <= now:
            del ends[identity]


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="it reads its memory from Linux's /proc")
def test_sixty_days(start, alertmanager, clock, tmp_path):
    """Fits run in their own process, as they really do, so the memory is the service's alone."""
    add_fleet(site := Site(Clock.now, STEP, SEED))
    changes, several = add_lasting_changes(site)
    faults = add_faults(site, add_outages(site), changes + several)
    alerts, ends, sizes, fits, troubled_hours = [], {}, [], collections.Counter(), 0
    events = {}
    with site.serving():
        options = {"prometheus": site.url, "query": list(METRICS), "step": f"{STEP}s", "share_by": "deployment"}
        options |= {"alertmanager": [alertmanager.url], "merge_gap": 5, "max_entities": 9}
        options |= {"overrides": {"alerts.patience": f"{PATIENCE}s"}}
        service = start(**options).settle()
        for hour in range(1, 24 * DAYS + 1):
            clock.now += HOUR
            if hour % 331 == 0:  # as after kill -9
                fits += service.health.fits
                service.registry.database.close()
                service = start(**options)
            for _ in range(4):  # a failure is tried again after some seconds
                clock.now += 4
                service.settle()
            clock.now -= 16
            alertmanager.down = any(at(day) <= clock.now < at(day) + 3 * HOUR for day in (15.1, 50.1))
            service.notifiers[0].tell(clock.now)
            alerts += firings(alertmanager, clock.now, ends)
            for event in service.events(entity="grows", open="true") if 19.6 < hour / 24 < 19.7 else ():
                service.http.post(f"/api/v1/events/{event['id']}/verdict", json={"verdict": "new-normal"})
            troubled_hours += bool(service.health.problems)
            assert not service.health.unwatched
            site.requests.clear()
            alertmanager.requests.clear()
            if hour % 24 == 0:
                events |= {event["id"]: event for event in service.events()}
                sizes.append(megabytes(tmp_path / "state"))
        fits += service.health.fits

    notified = collections.defaultdict(list)
    for alert in alerts:
        began = datetime.datetime.fromisoformat(alert["startsAt"]).timestamp()
        found = Planted(alert["labels"]["entity"], began, began)
        cause = next((one for one in (*faults, *changes, *several) if overlap(found, one, STEP)), None)
        if alert["labels"]["kind"] == "silent":  # one host's stalled agent can't be told from its silence
            cause = "stalled" if found.entity == HOSTS[0] else None
        notified[cause].append(
            (
                found.entity,
                round(began_day(alert), 2),
                alert["annotations"]["reason"],
                int(alert["annotations"]["event"]),
            )
        )
    # Noise alone passes the threshold now and then, as it does for `mtad detect`. Such an alert is weak and brief.
    by_chance = [events[number] for _, _, _, number in notified[None]]
    assert len(by_chance) <= 8 and all(
        one["kind"] == "anomaly" and one["severity"] < 0.2 and one["rows"] < 12 for one in by_chance
    )
    assert len(faults) > 35 and {one: notified[one] for one in (*faults, *changes) if len(notified[one]) != 1} == {}
    assert 3 <= len(notified[several[0]]) <= 4 and len(notified["stalled"]) == 2
    assert (
        len(
            {
                alert["labels"]["incident"]
                for alert in alerts
                if 24.5 <= (began_day(alert)) < 25.3 and "pod" in alert["labels"]["entity"]
            }
        )
        <= 3
    )
    assert not any(event["open"] for event in events.values()) and not service.health.problems
    assert fits["success"] >= DAYS - 4 and troubled_hours >= 14 * 3
    assert service.metric("mtad_model_age_seconds", entity="shifts") < 1.1 * DAY
    assert service.metric("mtad_steps_owed") == 0 and len(service.registry.entities) < 15
    (memory, disk), (last_memory, last_disk) = np.median(sizes[28:33], axis=0), np.median(sizes[-5:], axis=0)
    print(f"{len(faults)} faults, {len(by_chance)} alerts by chance, {fits}")
    print(f"memory: {memory:.0f} to {last_memory:.0f} MB; disk: {disk:.1f} to {last_disk:.1f} MB")
    assert last_memory < 1.05 * memory and last_disk < 1.05 * disk


def began_day(alert):
    return (datetime.datetime.fromisoformat(alert["startsAt"]).timestamp() - Clock.now) / DAY
