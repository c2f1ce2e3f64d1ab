"""How the events of several entities are grouped into incidents."""

from mtad_jax import Detector
from tests.everyday import TRAINING, fitted, new_rows, pair


def test_events_that_overlap_and_blame_alike_are_one_incident(rng):
    hosts = {f"web-{number}": pair(rng, 2400) for number in range(5)}
    for number in range(3):
        hosts[f"web-{number}"].loc[2100 + 5 * number : 2130, "heat"] += 9
    hosts["web-3"].loc[2110:2120, "flow"] += 15  # at the same time, in another channel
    hosts["web-4"].loc[2300:2310, "heat"] += 9
    detector = Detector().fit({name: frame[:TRAINING] for name, frame in hosts.items()})
    incidents = detector.detect({name: frame[TRAINING:] for name, frame in hosts.items()}).incidents()
    assert incidents.select("entities", "channels").rows() == [
        (["web-0", "web-1", "web-2"], ["heat"]),
        (["web-3"], ["flow"]),
        (["web-4"], ["heat"]),
    ]
    assert incidents["start"][0] == hosts["web-0"].time[2100] and incidents["reason"][0].startswith("3 entities")
    assert fitted().detect(new_rows()).incidents().schema == incidents.schema


def test_one_cause_in_two_channels_is_one_incident_and_a_long_event_joins_no_two(rng):
    hosts = {f"web-{number}": pair(rng, 2400) for number in range(5)}
    for number, frame in enumerate([*hosts.values()][:4]):
        for start in (2100, 2300):
            frame.loc[start : start + 10, ["flow", "heat"]] += [10 + 10 * number, 20 - 5 * number]
    hosts["web-4"].loc[2090:2390, ["flow", "heat"]] += [20, 10]
    detector = Detector().fit({name: frame[:TRAINING] for name, frame in hosts.items()})
    incidents = detector.detect({name: frame[TRAINING:] for name, frame in hosts.items()}).incidents()
    assert incidents["entities"].list.len().to_list() == [5, 4]


def test_hosts_that_fall_silent_together_are_one_incident(rng, tmp_path):
    hosts = {name: pair(rng, 2300) for name in "abc"}
    detector = Detector(alert_on="silent").fit({name: frame[:TRAINING] for name, frame in hosts.items()})
    result = detector.detect({name: frame[TRAINING : 2300 if name == "a" else 2100] for name, frame in hosts.items()})
    assert result.incidents().select("entities", "channels").rows() == [(["b", "c"], [])]
    result.report(tmp_path / "report.html")
    assert "2 entities alerted together" in (tmp_path / "report.html").read_text(encoding="utf-8")
