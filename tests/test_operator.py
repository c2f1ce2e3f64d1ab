"""What an operator knows: direction, a least change, patience, calendars, maintenance and labels."""

import numpy as np
import pandas as pd
import pytest

from mtad_jax import Detector, InputError
from tests.everyday import TRAINING, fitted, new_rows, pair, run, slow, streamed, table, times, wave
from tests.helpers import QUICK_NETWORK, ROOT, assert_close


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
