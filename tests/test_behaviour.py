"""What people expect of the default detector, on synthetic data. Most tables share a shape, and so a compilation."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from mtad_jax import Detector, InputError
from tests.helpers import assert_close

DAY, WIDTH = 144, 6
HOUR, TRAINING = DAY // 24, 21 * DAY


def noise(rows, seed, width=WIDTH, memory=0.8):
    shocks = np.random.default_rng(seed).normal(size=(rows + 500, width))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[500:]


def timed(values, start="2025-01-06"):
    frame = pd.DataFrame(values).add_prefix("s")
    return frame.assign(time=pd.date_range(start, periods=len(frame), freq="10min"))


def plant(seed=0, rows=TRAINING + 1000, **shape):
    return timed(50 + 2 * noise(rows, seed, **shape))


def server(seed=0, load=lambda usual, day: usual):
    day = np.arange(TRAINING + 7 * DAY) / DAY
    level = load(0.5 - 0.4 * np.cos(2 * np.pi * day), day)
    return timed(10 + level[:, None] * np.linspace(30, 90, WIDTH) + 1.5 * noise(len(day), seed, memory=0.5))


def changed(frame, rows, column, by=None, to=None):
    """`rows` count from the end of training."""
    chosen = frame.index[TRAINING + rows[0] : TRAINING + rows[1]]
    frame.loc[chosen, column] = to if by is None else frame.loc[chosen, column] + by
    return frame


def split(frame, rows=TRAINING, **options):
    return Detector(**options).fit(frame[:rows]).detect(frame[rows:])


def assert_found(flags, start, stop, share=0.7):
    assert flags[start:stop].mean() > share and not flags[:start].any() and not flags[stop + 100 :].any()


@pytest.fixture(scope="module")
def of_server():
    return Detector().fit(server()[:TRAINING])


@pytest.mark.parametrize("memory", [0, 0.8, 0.99])
def test_healthy_noise_is_quiet(memory):
    result = split(plant(memory=memory))
    assert result.is_anomaly.mean() < 0.005 and result.conditions().is_empty()


@pytest.mark.slow
def test_few_rows_are_quiet_however_slow_or_wide(optimised):
    assert np.mean([split(plant(seed, 1300, memory=0.98), 300).is_anomaly.mean() for seed in range(4)]) < 0.03
    assert split(plant(0, 900, width=100), 300).is_anomaly.mean() < 0.02
    assert np.mean([split(plant(seed, 900, width=40), 300).is_anomaly.mean() for seed in range(4)]) < 0.01


@pytest.mark.slow
def test_one_of_many_channels_alerts_and_is_blamed(optimised):
    frame = plant(0, 1300, width=300)
    frame.loc[1100:1199, "s7"] += 16
    result = split(frame, 1000)
    assert_found(result.is_anomaly, 100, 200)
    assert result.events()["channels"][0][0] == "s7"


def test_a_lasting_step_keeps_its_blame_after_the_forecast_has_followed_it():
    result = split(changed(plant(memory=0.98), (300, 400), "s2", by=12))
    assert (result.contribution[300:320, 2] > 0.8 * result.score[300:320]).all()


def test_lone_errors_are_usual_and_a_burst_is_not():
    frame = plant().assign(s0=np.random.default_rng(0).poisson(0.006, TRAINING + 1000))
    assert_found(split(changed(frame, (900, 920), "s0", to=5)).is_anomaly, 900, 920)


def test_a_level_shift_alerts_though_training_held_some_and_is_explained(caplog):
    frame = changed(plant(), (500, 800), "s0", by=11)
    for start in (300, 1100, 2000):
        frame.loc[start : start + 49, "s0"] += 12
    frame.loc[2600, "s0"] += 400
    result = split(frame)
    assert_found(result.is_anomaly, 500, 800)
    assert "set aside" in caplog.text and "2025-01-08 0" in caplog.text
    value, low, high = map(float, result.events()["reason"][0].replace(",", "").split()[2:7:2])
    assert_close([value, low, high], [61, 45, 55], 0.03)
    assert_close(np.array(result.usual)[:, :, 1].mean(1), np.array([44.8, 55.2]), 0.02)


def test_a_lasting_change_becomes_normal_and_says_so():
    result = split(changed(plant(0, TRAINING + 2500), (200, 2500), "s0", by=16))
    assert_found(result.is_anomaly, 200, 1050)
    assert "now counts as normal" in result.events()["reason"][0]


def test_a_sensor_that_reads_high_while_running():
    on = np.repeat(np.arange(99) % 2, np.random.default_rng(0).integers(60, 200, 99))[: TRAINING + 1000, None]
    frame = timed(5 + 45 * on + (0.1 + 1.4 * on) * noise(len(on), 0))
    running = on[TRAINING:, 0] == 1
    flags = split(changed(frame, (300, 1000), "s0", by=12 * running[300:])).is_anomaly
    assert flags[300:][running[300:]].mean() > 0.7 and flags[:300].mean() < 0.02


def test_a_change_of_rhythm_at_the_same_size():
    phase = np.cumsum(
        np.where(np.arange(TRAINING + 1000) // 200 == 18, 0.9, 0.3) + 0.05 * noise(TRAINING + 1000, 1, 1)[:, 0]
    )
    assert_found(
        split(timed(np.sin(phase[:, None] + np.arange(WIDTH)) + 0.1 * noise(len(phase), 0))).is_anomaly, 576, 776
    )


@pytest.mark.parametrize("factor", [0, 5])
def test_a_counter_alerts_on_its_pace_and_not_on_a_reset(factor):
    rises = np.random.default_rng(0).poisson(200, TRAINING + 1000)
    rises[TRAINING + 300 : TRAINING + 400] *= factor
    frame = plant().assign(s0=1e12 + rises.cumsum())
    result = split(changed(frame, (700, 1000), "s0", by=-frame.s0[TRAINING + 699]))
    assert_found(result.is_anomaly, 300, 400)
    assert "a row, against" in result.events()["reason"][0]


@pytest.mark.parametrize(("level", "start"), [(0.9, 23.5), (0.1, 23.0)])
def test_a_usual_load_at_an_unusual_hour(of_server, level, start):
    result = of_server.detect(
        server(0, lambda usual, day: np.where((day > start) & (day < start + 1), level, usual))[TRAINING:]
    )
    first = round((start - 21) * DAY)
    assert_found(result.is_anomaly, first, first + DAY, 0.6)
    assert "at this hour" in result.events()["reason"][0]


@pytest.mark.parametrize("times", [True, False])
def test_a_nightly_job_alerts_only_when_skipped_or_misplaced(times):
    frame, (day, row) = server(), np.divmod(np.arange(TRAINING + 7 * DAY), DAY)
    frame.loc[((row // HOUR == 3) & (day != 23)) | ((row // HOUR == 15) & (day == 26)), ["s0", "s1"]] += 60
    flags = split(frame if times else frame.drop(columns="time").to_numpy()).is_anomaly
    assert flags.reshape(7, DAY).any(1).tolist() == [0, 0, 1, 0, 0, 1, 0]


def test_office_hours_and_a_repeated_hour_are_quiet():
    frame = server(0, lambda usual, day: np.where((day % 7 < 5) & (day % 1 >= 0.35) & (day % 1 < 0.75), 1.0, 0.1))
    local = pd.date_range("2025-10-01", periods=len(frame), freq="10min", tz="Europe/Vienna").tz_localize(None)
    result = split(frame.assign(time=local.astype(str)))
    assert not result.is_anomaly.any() and result.conditions().is_empty()


def test_another_interval_is_refused(of_server):
    with pytest.raises(InputError, match="interval between rows is 2 hours, and was 10 minutes"):
        of_server.detect(server()[TRAINING::12])


def test_hourly_runs_without_state_are_quiet(of_server):
    frame = server()
    assert not any(of_server.predict(frame[at : at + HOUR]).any() for at in range(TRAINING, TRAINING + 2 * DAY, HOUR))


def everyday_faults():
    frame = changed(changed(server(), (100, 160), "s1", to=33.3), (200, 240), ["s2", "s3"], to=np.nan)
    frame = changed(changed(frame, (300, 330), "s4", by=20), (600, 1008), "s5", by=np.linspace(0, 60, 408))
    return frame[TRAINING:].drop([*range(TRAINING + 400, TRAINING + 470), TRAINING + 500, TRAINING + 501])


def test_conditions_are_named_and_alert_only_on_request(of_server):
    frame = everyday_faults()
    episodes = of_server.detect(frame).conditions()
    assert episodes.select("kind", "channels").rows() == [
        ("stuck", ["s1"]),
        ("missing", ["s2", "s3"]),
        ("silent", []),
        ("drift", ["s5"]),
    ]
    assert episodes["start"][0] == frame.time.iloc[100] and "11 hours 50 minutes" in episodes["reason"][2]
    assert float(episodes["reason"][3].split("at +")[1].split()[0]) == pytest.approx(60 / 408 * DAY, rel=0.1)
    quiet = changed(plant(), (200, 240), "s2", to=np.nan)
    assert not split(quiet).is_anomaly.any()
    assert split(quiet, alert_on="missing").events().select("rows", "reason").rows() == [
        (30, "s2 had no readings for 6 hours 30 minutes.")
    ]


def test_streams_and_overlapping_runs_give_what_one_pass_does(of_server, tmp_path):
    frame = everyday_faults()
    whole, stream = of_server.detect(frame).to_polars(), of_server.stream()
    streamed = [stream.update(row) for row in frame.to_dict("records")]
    assert_close(np.array([one["score"] for one in streamed]), whole["score"].to_numpy(), 2e-3)
    assert [";".join(one["conditions"]) for one in streamed] == whole["conditions"].to_list()
    runs = [
        of_server.detect(frame[max(at - 100, 0) : at + 100], state=tmp_path / "state") for at in range(0, 1100, 100)
    ]
    assert_close(np.concatenate([one.score for one in runs]), whole["score"].to_numpy(), 2e-3)
    assert [label for one in runs for label in one.to_polars()["conditions"]] == whole["conditions"].to_list()
    assert runs[-1].events().is_empty() and runs[-1].conditions().is_empty()


def test_hosts_come_and_go_and_a_state_is_new(caplog):
    hosts = [plant(seed).assign(host=f"h{seed}", mode=["RUN", "IDLE"] * (TRAINING // 2 + 500)) for seed in range(5)]
    detector = Detector().fit(pd.concat([*(host[:TRAINING] for host in hosts[:3]), hosts[4][:25]]))
    assert "left out: h4" in caplog.text and detector.fleet_.settings.model.window == 96
    new = [changed(hosts[0], (50, 60), "mode", to="TRIP")[TRAINING:], hosts[1][TRAINING:-500], hosts[3][TRAINING:]]
    result = detector.detect(pd.concat(new))
    named = {("h0", "new-value"), ("h1", "silent"), ("h2", "silent"), ("h3", "unknown-entity")}
    assert (
        set(result.conditions().select("entity", "kind").rows()) == named
        and "'TRIP'" in result.conditions()["reason"][0]
    )
    assert result.to_polars()["score"].null_count() == 1000 and not result.is_anomaly.any()
    stream = detector.stream()
    answers = [stream.update(row) for part in (new[1][:1], new[0][:55], new[2][:1]) for row in part.to_dict("records")]
    assert [one["conditions"] for one in answers[-2:]] == [["new-value:mode"], ["unknown-entity"]]
    assert stream.silent() == ["h1", "h2"]


def test_one_file_is_scanned():
    frame = plant(0, TRAINING)
    frame.loc[700:704, "s1"] += 20
    frame.loc[1700:2099, "s0"] += 12  # too long to be set aside as a matter of course
    flags = Detector().scan(frame).is_anomaly
    assert (
        flags[700:705].any()
        and flags[1700:2100].mean() > 0.9
        and np.r_[flags[:650], flags[750:1650], flags[2150:]].mean() < 0.005
    )


def test_cron_runs_notice_a_host_that_dies(tmp_path, caplog):
    hosts = {name: plant(seed) for seed, name in enumerate("ab")}
    detector = Detector("linear", alert_on="silent").fit({name: host[:TRAINING] for name, host in hosts.items()})
    runs = []
    for stop in range(TRAINING + 6, TRAINING + 37, 6):
        rows = {
            "a": hosts["a"][TRAINING:stop],
            "b": hosts["b"][TRAINING : TRAINING + 6],
            "new": hosts["a"][TRAINING:stop],
        }
        runs.append(detector.detect(rows, state=tmp_path / "state"))
    assert [run.events()["entity"].to_list() for run in runs] == [[], [], ["b"], ["b"], ["b"], ["b"]]
    assert "the last 5 hours" in runs[-1].events()["reason"][0] and len(runs[-1].score) == 12
    detector.detect({"a": hosts["a"][:6]}, state=tmp_path / "state")
    assert "no row counts as new" in caplog.text


def test_what_is_set_aside_teaches_no_condition_and_a_falling_counter_alerts():
    frame = changed(plant(), (100, 200), "s0", to=50).assign(
        s1=1e9 + np.random.default_rng(0).poisson(99, TRAINING + 1000).cumsum()
    )
    frame.loc[500:700, "s0"] = 0
    result = split(changed(frame, (600, 1000), "s1", by=-1e4 * np.minimum(np.arange(400), 50)))
    assert result.conditions()["kind"].to_list() == ["stuck"] and result.is_anomaly[602:650].all()


def test_a_small_file_with_two_outages_is_scanned():
    frame = plant(0, 400).drop([*range(30, 130), *range(160, 360)])
    frame.loc[140:142, "s0"] = 900
    result = Detector().scan(frame)
    assert result.is_anomaly[40:43].all() and result.conditions()["kind"].to_list() == ["silent", "silent"]
