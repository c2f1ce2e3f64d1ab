"""What an operator knows: direction, a least change, patience, calendars, maintenance, labels, sharing and refits."""

import dataclasses
import functools
import pickle

import numpy as np
import pandas as pd
import pytest

from mtad_jax import Detector, InputError
from tests.everyday import pair, run, slow, table, times, wave
from tests.helpers import QUICK_NETWORK, ROOT, assert_close, tiny_overrides

TRAINING = 2000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@functools.cache
def _fitted(model):
    options = {"settings": tiny_overrides(model)} if model == QUICK_NETWORK else {}
    return pickle.dumps(Detector(model, **options).fit(pair(np.random.default_rng(1), TRAINING)))


def fitted(model="auto", **params):
    return pickle.loads(_fitted(model)).set_params(**params)


def new_rows(rows=600):
    return pair(np.random.default_rng(2), TRAINING + rows)[TRAINING:].reset_index(drop=True)


def streamed(stream, frame, size=37):
    pieces = [stream.update_many(frame[start : start + size]) for start in range(0, len(frame), size)]
    return np.concatenate([piece["score"].to_numpy() for piece in pieces])


@pytest.mark.parametrize("model", ["auto", QUICK_NETWORK, "linear", "pca"])
@pytest.mark.parametrize(("way", "sign"), [("up", 1), ("down", -1)])
def test_the_other_way_and_the_return_from_it_are_no_evidence(model, way, sign):
    frame = new_rows()
    frame.loc[100:179, "heat"] -= 12 * sign
    frame.loc[400:409, "heat"] += 12 * sign
    assert fitted(model).detect(frame).events()["direction"].unique().sort().to_list() == ["down", "up"]
    result = fitted(model, direction={"he*": way}).detect(frame)
    healthy = fitted(model).detect(new_rows()).is_anomaly  # a baseline has false alerts of its own
    assert not (result.is_anomaly & ~healthy)[100:300].any() and result.is_anomaly[400:410].all()
    assert result.events().filter(rows=result.events()["rows"].max())["direction"].to_list() == [way]
    assert_close(result.contribution.sum(1), result.score)


def test_a_fall_that_does_not_matter_is_not_blamed_on_a_related_channel(rng):
    load = slow(rng, 2400, 0.98)
    frame = table(times(2400, "10min"), flow=load + rng.normal(0, 0.05, 2400), heat=load + rng.normal(0, 0.05, 2400))
    frame.loc[2100:2160, "flow"] -= 10
    assert not run(frame, TRAINING, direction={"flow": "up"})[2].any()


@pytest.mark.parametrize("least", [7, "10%", {"heat": 7}, "heat=10%,flow=0"])
def test_a_change_below_the_least_is_no_evidence(least):
    frame = new_rows()
    frame.loc[100:179, "heat"] += 5
    frame.loc[400:419, "heat"] -= 9
    assert fitted().detect(frame).is_anomaly[100:180].all()
    for hindsight in (False, True):
        flags = fitted(min_change=least).detect(frame, hindsight=hindsight).is_anomaly
        assert not flags[:400].any() and flags[400:420].all()


def test_each_channel_has_its_own_patience():
    detector, frames = fitted(patience={"heat": "10h", "*": "never"}), [new_rows(1500) for _ in range(2)]
    for frame, channel in zip(frames, ("heat", "flow"), strict=True):
        frame.loc[100:, channel] += 25
    short, never = (detector.detect(frame) for frame in frames)
    assert 60 <= short.is_anomaly.sum() <= 75 and "now counts as normal" in short.events()["reason"][0]
    assert never.is_anomaly[100:].all()


def test_a_threshold_that_moves_takes_the_patience_too():
    frame = new_rows(1500)
    frame.loc[100:, "heat"] += 25
    short, never = (fitted("pca", patience=patience).detect(frame).is_anomaly for patience in ("1d", "never"))
    assert 144 <= short.sum() <= 250 and never[100:].all()


def test_settings_that_say_nothing_change_nothing_and_can_be_taken_back():
    frame, detector = new_rows(), fitted(direction="both", min_change=0, patience=850, allow_missing=True)
    assert detector.detect(frame) == fitted().detect(frame)
    detector = Detector(direction="up", maintenance=("2024-02-01", None)).fit(pair(np.random.default_rng(1), TRAINING))
    assert detector.set_params(direction=None, maintenance=None).detect(frame) == fitted().detect(frame)


def test_all_of_it_is_saved_shown_and_the_same_in_a_stream(tmp_path):
    frame, window = new_rows(), ("2024-01-17 01:00", "2024-01-17 09:00")
    frame.loc[50:90, "heat"] -= 9
    frame.loc[150:, "flow"] += 20
    known = {"direction": "up", "min_change": "flow=2", "patience": "flow=5h", "holidays": "DE", "allow_missing": True}
    fitted(**known, maintenance=window).save(tmp_path / "model")
    detector = Detector.load(tmp_path / "model")
    for words in ("up for every channel", "2 for flow", "5h for flow", "DE", "..".join(window), "may lack channels"):
        assert words in detector.describe()
    result, stream = detector.detect(frame), detector.stream()
    assert result == fitted(**known).detect(frame, maintenance=[window]) and (result.score == 0).sum() >= 49
    first = streamed(stream, frame[:330])  # which ends in the window
    stream.save(tmp_path / "state")
    assert_close(np.r_[first, streamed(detector.stream(tmp_path / "state"), frame[330:], 1)], result.score, 1e-3)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"direction": "upward"}, "Choose from: up, down, both"),
        ({"direction": {"haet": "up"}}, "unknown channel in direction: 'haet'. Did you mean 'heat'"),
        ({"min_change": {"disk*": 1}}, r"unknown channel in min_change: 'disk\*'"),
        ({"min_change": -1}, "min_change takes a size"),
        ({"patience": "soon"}, "patience takes a time"),
        ({"patience": 0}, "patience takes a time"),
        ({"holidays": "XY"}, "unknown holidays 'XY'"),
        ({"holidays": "DE-QQ"}, "unknown region of DE"),
        ({"timezone": "Berlin"}, "unknown time zone"),
        ({"timezone": "Europe/Berlin"}, "Fit it again with --timezone"),
        ({"maintenance": [("2024-02-02", "2024-02-01")]}, "ends before it starts"),
        ({"maintenance": "soon..later"}, "isn't a time"),
    ],
)
def test_a_mistake_is_named(params, message):
    with pytest.raises(InputError, match=message):
        fitted(**params).detect(new_rows())


def test_a_model_of_an_earlier_release_takes_what_its_steps_can_do():
    detector = Detector.load(ROOT / "tests/fixtures/format-2/auto")
    rows = np.tile(next(iter(detector.fleet_.entities.values())).scaler.median, (40, 1))
    rows[20:, 0] -= 1e3
    entity = next(iter(detector.fleet_.entities))
    before, after = (detector.set_params(direction=way).detect(rows, entity).score[20:] for way in (None, "up"))
    assert after.max() < before.min() / 2
    with pytest.raises(InputError, match="earlier steps"):
        detector.set_params(holidays="DE").detect(rows, entity)


def shop(rng, share_on):
    """`share_on` gives the sales of some days, as a share of a weekday's."""
    at = times(24 * 84, "h", "2025-03-24")
    share = np.where(at.day_of_week >= 5, 0.4, 1.0)
    for day, own in share_on.items():
        share[at.strftime("%m-%d") == day] = own
    orders = 500 * wave(at) * share * rng.lognormal(0, 0.04, len(at))
    return table(at, orders=orders, heat=rng.normal(size=len(at))), at.strftime("%m-%d")


@pytest.mark.parametrize(
    ("trained", "quiet", "alerts"),
    [((), 0.4, 1), ((0.4, 0.4, 0.4), 0.4, 1), ((1, 1, 1), 1, 0.4), ((0.05,) * 3, 0.05, 1), ((1, 0.4, 1), 0.4, 1.8)],
)
def test_a_holiday_is_like_a_sunday_unless_training_shows_otherwise(rng, trained, quiet, alerts):
    days = dict(zip(("04-18", "04-21", "05-01"), trained, strict=False)) | {"05-29": quiet, "06-09": alerts}
    frame, day = shop(rng, days)
    flags = run(frame, 24 * 63, holidays=[f"2025-{day}" for day in days])[2]
    assert flags[day == "05-29"].sum() <= 1 and flags[day == "06-09"].sum() >= 12 and flags.sum() <= 30


def test_local_times_with_their_zone_score_as_the_same_moments_do(rng):
    at = times(24 * 42, "h", "2025-09-22").tz_localize("UTC").tz_convert("Europe/Berlin")  # through the repeated hour
    zoned = table(at, flow=50 * wave(at) + rng.normal(size=len(at)), heat=rng.normal(size=len(at)))
    local, window = zoned.assign(time=at.tz_localize(None)), [("2025-10-28 03:00", "2025-10-28 04:00")]
    expected = Detector().fit(zoned[:672]).detect(zoned[672:], maintenance=window)
    detector = Detector(timezone="Europe/Berlin").fit(local[:672])
    assert_close(detector.detect(local[672:], maintenance=window).score, expected.score)
    assert_close(streamed(detector.stream(maintenance=window), local[672:]), expected.score, 1e-3)
    assert list(at[672:][expected.score == 0].hour) == [3, 4]


@pytest.mark.parametrize("model", ["auto", "linear"])
@pytest.mark.parametrize("timed", [True, False])
def test_maintenance_leaves_no_trace(model, timed):
    frame, scores = new_rows(), []
    frame.loc[260:269, "heat"] += 9
    window = (frame.time[200], frame.time[249]) if timed else (200, 249)
    for garbage in (0.0, 1e9, np.nan):
        frame.loc[200:249, ["flow", "heat"]] = garbage
        rows = frame if timed else frame[["flow", "heat"]]
        result = fitted(model, alert_on="stuck,missing,silent").detect(rows, maintenance=[window])
        assert not result.is_anomaly[200:260].any() and result.is_anomaly[260] and not len(result.conditions())
        scores.append(result.score)
    np.testing.assert_array_equal(scores[1:], scores[:-1])
    assert not fitted(model).detect(rows, hindsight=True, maintenance=[window]).score[200:250].any()


def test_a_window_excuses_the_silence_of_its_own_entities(rng, tmp_path):
    hosts = {name: pair(rng, TRAINING + 300) for name in ("web-1", "web-2", "db")}
    detector = Detector().fit({name: frame[:TRAINING] for name, frame in hosts.items()})
    at = hosts["db"].time
    later = {name: frame[TRAINING:].drop(range(2100, 2150)) for name, frame in hosts.items()}
    later["web-2"] = later["web-2"][:100]
    windows = {"start": [at[2100]] * 2, "end": [at[2149], at[2299]], "entity": ["web-*", "web-2"]}
    pd.DataFrame(windows).to_csv(tmp_path / "windows.csv", index=False)
    assert sorted(detector.detect(later).conditions()["entity"]) == sorted(hosts)
    assert detector.detect(later, maintenance=tmp_path / "windows.csv").conditions()["entity"].to_list() == ["db"]


def test_an_absent_channel_is_missing_and_its_neighbours_stay_quiet(rng):
    load = slow(rng, 2400)
    frame = table(times(2400, "10min"), flow=load + rng.normal(0, 0.05, 2400), heat=load + rng.normal(0, 0.05, 2400))
    frame.loc[2300:2319, "flow"] += 12
    detector, rows = Detector().fit(frame[:TRAINING]), frame[TRAINING:].drop(columns="heat")
    for score in (detector.detect, detector.stream().update_many):
        with pytest.raises(InputError, match="--allow-missing"):
            score(rows)
    result = detector.detect(rows, allow_missing=True)
    assert not result.is_anomaly[:300].any() and result.is_anomaly[300:320].all()
    assert result.conditions().select("kind", "channels").rows() == [("missing", ["heat"])]
    assert_close(streamed(detector.stream(allow_missing=True), rows), result.score, 1e-3)
    with pytest.raises(InputError, match="lacks the column"):
        detector.detect(rows[["time"]].assign(other=1.0), allow_missing=True)


def test_labelled_incidents_are_not_learnt_and_a_label_column_gets_a_hint(rng, caplog):
    frame, starts = pair(rng, 2400), [*range(130, 1900, 95), 2200]
    frame["label"] = np.isin(np.arange(2400), np.add.outer(starts, range(10))).astype(int)
    frame["heat"] -= 6 * frame["label"]
    assert not Detector().fit(frame[:TRAINING], frame["label"][:TRAINING]).detect(frame[TRAINING:]).is_anomaly.any()
    assert "pass --labels label" in caplog.text
    assert Detector().fit(frame[:TRAINING], labels="label").detect(frame[TRAINING:]).is_anomaly[200:210].all()


def pod(rng, first, rows):
    at = times(first + rows, "10min")[first:]
    requests = rng.poisson(300 * wave(at)).cumsum() + rng.integers(10**6)
    return table(at + pd.Timedelta(seconds=int(rng.integers(200))), requests=requests, latency=rng.normal(80, 2, rows))


def test_a_shared_model_scores_a_new_entity_from_its_first_row(rng, tmp_path):
    Detector(share=True).fit({f"pod-{n}": pod(rng, 60 * n, 400) for n in range(8)}).save(tmp_path / "model")
    detector, new = Detector.load(tmp_path / "model"), {"a": pod(rng, 900, 200), "b": pod(rng, 950, 60)}
    assert "daily in requests" in detector.describe() and "Counters     requests" in detector.describe()
    new["a"].loc[3:8, "latency"] += 30
    result = detector.detect(new)
    assert result["a"].is_anomaly[3:9].all() and result.is_anomaly.sum() <= 10 and not len(result.conditions())
    first = detector.detect({name: frame[:50] for name, frame in new.items()}, state=tmp_path / "state")
    rest = detector.detect(new, state=tmp_path / "state")
    assert_close(np.r_[first["a"].score, rest["a"].score], result["a"].score, 1e-3)
    assert_close(streamed(detector.stream(), new["b"].assign(entity="other")), result["b"].score, 1e-3)


def test_a_shared_stream_forgets_the_entities_that_have_left(rng):
    detector = Detector(share=True).fit({name: pair(rng, TRAINING // 2) for name in "ab"})
    stream, row = detector.stream(), pair(rng, 100)
    for day in range(12):
        stream.update_many(
            row.assign(time=row.time[0] + pd.Timedelta(days=2 * day), entity=[*range(day * 100, day * 100 + 100)])
        )
    assert len(stream.heard()) <= 600 and "1199" in stream.heard()


def test_refit_keeps_the_others_and_a_state_goes_on(rng, tmp_path):
    hosts, state = {name: pair(rng, 4400) for name in "abc"}, tmp_path / "state"
    hosts["b"].loc[TRAINING:, "heat"] += 30

    def rows(names, start, stop):
        return {name: hosts[name][start:stop] for name in names}

    detector = Detector(direction="up", patience="never").fit(rows("ab", 0, TRAINING))
    whole = detector.detect(rows("ab", TRAINING, 4400))
    detector.detect(rows("ab", TRAINING, 4100), state=state)
    detector.refit(rows("b", TRAINING, 4000)).refit(hosts["c"][TRAINING:4000], entity="c").save(tmp_path / "model")
    later = Detector.load(tmp_path / "model").detect(rows("abc", 4000, 4400), state=state)
    assert [len(later[name].score) for name in "abc"] == [300, 300, 400]
    assert_close(later["a"].score, whole["a"].score[-300:], 1e-3)
    assert whole["b"].is_anomaly.all() and not later.is_anomaly.any()
    with pytest.raises(InputError, match="another model"):
        Detector().fit(rows("ab", 400, 2400)).stream(state)
    with pytest.raises(InputError, match="training rows"):
        detector.refit(rows("a", 0, 20))
    assert_close(detector.detect(rows("a", TRAINING, 4400)).score, whole["a"].score)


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


def test_the_return_from_a_fall_that_had_become_normal_is_no_evidence(rng):
    level = np.where((np.arange(4000) > 2100) & (np.arange(4000) < 3400), 20, 100)
    frame = table(times(4000, "10min"), flow=rng.poisson(level), heat=rng.normal(size=4000))
    _, result, flags = run(frame, TRAINING, direction={"flow": "up"})
    assert not flags[3400:].any() and all(names[0] != "flow" for names in result.events()["channels"])


def test_a_counter_may_pause_in_a_window_and_a_window_needs_dates(rng):
    rises = rng.poisson(1000, 2200) * ((np.arange(2200) < 2100) | (np.arange(2200) > 2130))
    frame = table(times(2200, "10min"), flow=rises.cumsum(), heat=rng.normal(size=2200))
    detector = Detector().fit(frame[:TRAINING])
    assert not detector.detect(frame[TRAINING:], maintenance=frame.time[[2100, 2130]].tolist()).is_anomaly.any()
    for window in ("02:00..04:00", "10..20"):
        with pytest.raises(InputError, match="has no dates"):
            detector.detect(frame[TRAINING:], maintenance=window)


def test_a_channel_that_is_absent_is_never_learnt_as_zero(rng):
    frame = pair(rng, 2200)
    with pytest.raises(InputError, match="no readings of heat"):
        fitted(allow_missing=True).refit(frame[:TRAINING].drop(columns="heat"))
    detector = Detector(allow_missing=True).fit({"a": frame[:TRAINING], "b": frame[:TRAINING].drop(columns="heat")})
    assert not detector.detect({"b": frame[TRAINING:]}).is_anomaly.any()


def test_a_new_entity_at_another_members_level_starts_quietly(rng):
    def member(level, rows):
        return pair(rng, rows).assign(heat=rng.normal(level, 0.4, rows))

    detector = Detector(share=True).fit({str(level): member(level, 1200) for level in (30, 40, 50, 60)})
    assert not detector.detect({"new": member(40, 100)}).is_anomaly.any()


def test_an_entity_can_be_added_to_a_fleet_of_format_1(rng):
    detector = Detector.load(ROOT / "tests/fixtures/format-1/linear")
    detector.layout_ = dataclasses.replace(detector.layout_, fleet=True)
    rows = rng.normal(size=(400, len(detector.fleet_.channels)))
    before = detector.detect({"series": rows})
    after = detector.refit({"new": rows}).detect({"series": rows, "new": rows})
    assert_close(after["series"].score, before.score)
    assert after["new"].is_anomaly.mean() < 0.05


def test_hosts_that_fall_silent_together_are_one_incident(rng, tmp_path):
    hosts = {name: pair(rng, 2300) for name in "abc"}
    detector = Detector(alert_on="silent").fit({name: frame[:TRAINING] for name, frame in hosts.items()})
    result = detector.detect({name: frame[TRAINING : 2300 if name == "a" else 2100] for name, frame in hosts.items()})
    assert result.incidents().select("entities", "channels").rows() == [(["b", "c"], [])]
    result.report(tmp_path / "report.html")
    assert "2 entities alerted together" in (tmp_path / "report.html").read_text(encoding="utf-8")
