"""What people expect over days and months of use, on synthetic data."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.signal import lfilter

from mtad_jax import Detector
from mtad_jax.pipeline.expectation.terms import terms_of
from tests.everyday import pair, run, slow, table, times, wave

SEEDS = [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)]


@pytest.fixture(params=SEEDS)
def rng(request):
    return np.random.default_rng(request.param)


@pytest.mark.parametrize("channel", ["flow", "heat"])
@pytest.mark.parametrize(("size", "rows"), [(12, 1), (1e3, 3), (1e7, 60)])
def test_an_alert_ends_with_its_fault_whatever_its_size(rng, channel, size, rows):
    frame = pair(rng, 2400)
    frame.loc[2100 : 2099 + rows, channel] += size
    flags = run(frame, 2000)[2]
    assert flags[2100 : 2100 + rows].all() and not flags[:2100].any() and not flags[2106 + rows :].any()


def test_a_bad_day_in_daily_figures_is_one_short_event(rng):
    at = times(140, "D")
    visits = 900 * np.where(at.day_of_week >= 5, 0.4, 1) * rng.lognormal(0, 0.03, 140)
    visits[120] *= 0.45
    _, result, flags = run(table(at, visits=visits, sales=0.1 * visits * rng.lognormal(0, 0.03, 140)), 105)
    assert flags[120] and flags.sum() <= 3 and "on this weekday" in result.events()["reason"][0]


def test_hourly_rows_accept_a_step_after_a_week_and_say_so(rng):
    frame = pair(rng, 2800, "h")
    frame.loc[2100:, "heat"] += 20
    _, result, flags = run(frame, 2000)
    assert flags[2100 : 2100 + 168].all() and not flags[2100 + 9 * 24 :].any()
    assert "now counts as normal" in result.events()["reason"][0]
    assert result.usual[0][-1, 1] < 90 < result.usual[1][-1, 1] < 93


@pytest.mark.parametrize("channel", ["flow", "heat"])
def test_an_accepted_change_hides_nothing_even_at_once(rng, channel):
    frame = pair(rng, 3400)
    frame.loc[2100:, "heat"] -= 30
    frame.loc[3200:3229, channel] += 8 * frame[channel][:2000].std()
    flags = run(frame, 2000)[2]
    assert not flags[3100:3200].any() and flags[3200:3230].mean() > 0.8


def test_a_late_recovery_is_no_alert_and_a_relapse_is(rng):
    frame = pair(rng, 5200)
    frame.loc[2100:3299, "heat"] += 15
    frame.loc[5000:5049, "heat"] += 15
    flags = run(frame, 2000)[2]
    assert flags[3100:5000].sum() <= 3 and flags[5000:5050].all()


def test_more_noise_for_good_becomes_normal(rng):
    frame = pair(rng, 4000)
    frame.loc[2100:, "heat"] += rng.normal(0, 4, 1900)
    flags = run(frame, 2000)[2]
    assert flags[2100:2900].mean() > 0.7 and flags[3200:].mean() < 0.02


def test_growth_is_expected_beside_a_weekly_pattern_and_a_dip_is_not(rng):
    at = times(330, "D")
    users = 2000 + 6 * np.arange(330) - 400 * (at.day_of_week >= 5) + rng.normal(0, 25, 330)
    users[320:323] *= 0.85
    detector, _, flags = run(table(at, users=users), 200)
    assert flags[:320].mean() < 0.02 and flags[320:323].all()
    assert float(detector.describe().split("users rises by ")[1].split()[0]) == pytest.approx(6, rel=0.05)


@pytest.mark.parametrize("is_last_day", [False, True])
def test_a_monthly_peak_alerts_only_when_it_fails_to_come(rng, is_last_day):
    at = times(400, "D")
    is_peak = (at.is_month_end if is_last_day else at.day == 1) & (at < "2024-12-20")
    detector, _, flags = run(table(at, invoices=200 + 500 * is_peak + rng.normal(0, 10, 400)), 250)
    assert at[flags][0] == pd.Timestamp("2024-12-31" if is_last_day else "2025-01-01")
    assert "monthly in invoices" in detector.describe()


def test_a_job_that_has_moved_is_followed_and_then_missed(rng):
    at, day = times(48 * 45, "30min"), np.arange(48 * 45) // 48
    job = (at.hour == np.where(day < 21, 1, 5)) & (day != 43)
    frame = table(
        at, cpu=30 * wave(at) + 40 * job + rng.normal(0, 1, len(at)), disk=70 * job + rng.normal(9, 1, len(at))
    )
    nights = run(frame, 48 * 21)[2].reshape(45, 48).any(1)
    assert nights[21:28].all() and np.flatnonzero(nights[35:]).tolist() == [43 - 35]


def machine(rng, running):
    load, warmth = slow(rng, len(running)), lfilter([0.05], [1, -0.95], running)
    readings = {"rpm": running * (900 + 3 * load), "amps": running * (20 + 0.5 * load + rng.normal(0, 0.2, len(load)))}
    return table(times(len(running), "2min"), **readings, heat=20 + 50 * warmth + rng.normal(0, 0.2, len(load)))


def test_shifts_may_start_late_but_not_fail_to_start(rng):
    minute, late = np.arange(720 * 12) % 720 * 2, np.repeat(rng.integers(-12, 13, (2, 12)), 720, axis=1)
    running = (minute >= 420 + late[0]) & (minute < 1020 + late[1])
    running[720 * 11 :] = False
    flags = run(machine(rng, running), 720 * 8)[2]
    assert flags[: 720 * 11].sum() <= 5 and flags[720 * 11 + 260 : 720 * 11 + 460].all()


def test_a_machine_that_runs_at_random_has_a_normal_for_each_mode(rng):
    running = np.repeat(np.arange(60) % 2, rng.integers(100, 300, 60))[:7000].astype(bool)
    running[6300:6600] = True
    frame = machine(rng, running)
    frame.loc[6500:6539, "heat"] -= 8  # well within its range
    detector, result, flags = run(frame, 5000)
    assert flags[:6500].sum() <= 5 and flags[6500:6540].mean() > 0.8 and "in this mode" in result.events()["reason"][-1]
    assert "two, as rpm is near 0 or near 900" in detector.describe() and result.usual[0][:, :2].min() >= 0


def test_a_stop_at_a_time_when_it_never_stops_is_unusual(rng):
    running, hour = (
        np.repeat(np.arange(200) % 2, rng.integers(40, 120, 200))[: 720 * 15],
        np.arange(720 * 15) % 720 // 30,
    )
    running = (running == 1) | ((hour >= 9) & (hour < 15))
    running[(stop := slice(720 * 14 + 340, 720 * 14 + 380))] = False
    flags = run(machine(rng, running), 720 * 13)[2]
    assert flags[stop].all() and flags[: stop.start].sum() <= 5


@pytest.mark.parametrize(("code", "count"), [(-9999, 300), (65535, 25), (-1, 25)])
def test_a_sentinel_is_a_gap_however_often_it_comes(rng, caplog, code, count):
    frame = pair(rng, 2400)
    frame.loc[[*rng.choice(2000, count, replace=False), 2050], "heat"] = code
    frame.loc[2200:2229, "heat"] += 5
    flags = run(frame, 2000)[2]
    assert not flags[:2200].any() and flags[2200:2230].mean() > 0.9 and f"{code} in heat" in caplog.text


@pytest.mark.parametrize("odd", [0, 11, 19])
def test_twenty_rows_can_be_scanned(rng, odd):
    count = rng.normal(80, 2, 20)
    count[odd] = 300
    flags = Detector().scan(table(times(20, "D"), count=count)).is_anomaly
    assert flags[odd] and flags.sum() <= 3


def test_switches_do_not_drown_a_channel_and_are_still_watched(rng):
    flags = {f"command{number}": 1.0 * (rng.random(2400) < 0.01) for number in range(3)}
    frame = pair(rng, 2400, **flags, spare=0.0)
    frame.loc[2100:2150, ["command0", "spare"]] = 1
    frame.loc[2300:2319, "command1"] = 7
    detector, result, flagged = run(frame, 2000)
    assert not flagged[:2300].any() and flagged[2300:2320].all()
    assert ("new-value", ["spare"]) in result.conditions().select("kind", "channels").rows()
    assert "Switches     command0, command1, command2, spare" in detector.describe()


def test_a_flag_that_was_never_off_alerts_when_it_is(rng):
    frame = pair(rng, 2400, up=1.0)
    frame.loc[2100:2119, "up"] = 0
    _, result, flags = run(frame, 2000)
    assert flags[2100:2120].all() and flags.sum() <= 26 and result.events()["channels"][0][0] == "up"


@pytest.mark.parametrize("begins", [True, False])
@pytest.mark.parametrize("pace", [0.01, 0.1])
def test_growth_that_begins_or_ends_becomes_normal_and_faults_on_it_still_alert(rng, begins, pace):
    frame, rows = pair(rng, 9000), np.arange(9000)
    frame["flow"] += pace * (np.maximum(rows - 3000, 0) if begins else np.minimum(rows, 3000))
    frame.loc[8000:8019, "flow"] -= 25
    flags = run(frame, 2500)[2]
    assert flags[5500:8000].mean() < 0.01 and flags[8000:8020].mean() > 0.8 and flags[8030:].mean() < 0.01


@pytest.mark.parametrize("begins", [True, False])
def test_growth_that_begins_or_ends_settles_on_daily_rows_too(rng, begins):
    days = np.arange(500)
    users = 1000 + 8 * (np.maximum(days - 220, 0) if begins else np.minimum(days, 220)) + rng.normal(0, 20, 500)
    _, result, flags = run(table(times(500, "D"), users=users), 180)
    assert flags[220:260].any() and flags[280:].mean() < 0.02
    assert ("away from its trend" in result.conditions()["reason"][0]) != begins


def test_a_step_in_daily_figures_alerts_for_about_a_week(rng):
    price = 20 + 5 * (np.arange(200) >= 150) + rng.normal(0, 0.2, 200)
    _, result, flags = run(table(times(200, "D"), price=price), 120)
    assert flags[150:157].all() and flags.sum() <= 11 and "now counts as normal" in result.events()["reason"][0]


@pytest.mark.parametrize("factor", [0.6, 1.7])
def test_a_proportional_change_is_followed_through_a_change_of_the_clocks(rng, factor):
    at = times(24 * 85, "h", "2024-01-22").tz_localize("UTC").tz_convert("Europe/Berlin")
    requests = 1000 * wave(at) * rng.lognormal(0, 0.03, len(at)) * np.where(np.arange(len(at)) < 720, 1, factor)
    requests[1900:1906] *= 0.6
    _, result, flags = run(table(at, requests=requests, latency=rng.normal(80, 2, len(at))), 672)
    assert flags[920:1900].sum() <= 12 and flags[1900:1906].sum() >= 4
    middle = np.mean(result.usual, axis=0)[1700 - 672 : 1724 - 672, 0]
    assert middle == pytest.approx(1000 * factor * wave(at)[1700:1724], rel=0.05)


def test_a_daily_cycle_may_grow_with_its_trend(rng):
    at = times(24 * 120, "h")
    requests = (1000 + 0.3 * np.arange(len(at))) * wave(at, 0.5) * rng.lognormal(0, 0.03, len(at))
    requests[2800:2806] *= 0.7
    flags = run(table(at, requests=requests), 24 * 28)[2]
    assert flags[:2800].mean() < 0.005 and flags[2800:2806].sum() >= 4


def test_a_job_that_moves_over_midnight_is_no_new_level_and_takes_its_noise_along(rng):
    at, day = times(24 * 60, "h").tz_localize("UTC"), np.arange(24 * 60) // 24
    load = (5 + 80 * (at.hour == np.where(day < 23, 23, 3))) * rng.lognormal(0, 0.05, len(at))
    flags = run(table(at, cpu=20 * wave(at) + rng.normal(0, 1, len(at)), disk=load), 24 * 21)[2]
    assert 0.05 < flags[24 * 23 : 24 * 30].mean() < 0.2 and flags[24 * 37 :].mean() < 0.01


def test_a_reading_between_the_old_level_and_the_new_is_told_against_the_new(rng):
    frame = pair(rng, 3600)
    frame.loc[2100:, "heat"] -= 20
    frame.loc[3500:3509, "heat"] += 13
    low, high = map(
        float, re.search(r"against (\S+) to (\S+) usual", run(frame, 2000)[1].events()["reason"][-1]).groups()
    )
    assert 48 < low < 50 < high < 52


def test_a_dip_on_a_trend_is_found_in_thirty_rows(rng):
    count = 100 + 5 * np.arange(30) + rng.normal(0, 2, 30)
    count[14] -= 60
    assert np.flatnonzero(Detector().scan(table(times(30, "D"), count=count)).is_anomaly)[0] == 14


def test_a_deep_dip_in_a_figure_that_only_grew_is_no_reset(rng):
    total = 5000 + rng.poisson(40, 200).cumsum()
    total[150] *= 0.4
    total[180:] -= total[179]
    assert {150} <= set(np.flatnonzero(run(table(times(200, "D"), total=total), 120)[2])) <= {150, 151, 152, 153}


def test_a_shift_that_hovers_about_far_is_flagged_throughout(rng):
    frame = table(times(3000, "10min"), **{f"s{number}": slow(rng, 3000, 0.8) for number in range(8)})
    frame.loc[2500:2799, "s0"] += 5.5
    assert run(frame, 2400)[2][2530:2800].mean() > 0.75


def test_a_frozen_logger_is_stuck_and_has_not_crept(rng):
    at = times(2300, "10min")
    frame = table(at, flow=100 * wave(at) + rng.normal(size=2300), heat=70 * wave(at, 0.1) + rng.normal(size=2300))
    frame.iloc[2100:, 1:] = frame.iloc[2099, 1:].to_numpy(float)
    assert run(frame, 2000)[1].conditions()["kind"].to_list() == ["stuck"]


@pytest.mark.parametrize(("zone", "is_silent"), [("UTC", True), ("Europe/Berlin", True), (None, False)])
def test_only_local_times_may_skip_an_hour_when_the_clocks_change(zone, is_silent):
    frame = pair(np.random.default_rng(0), 2400).assign(time=times(2400, "min", "2025-03-28 14:00").tz_localize("UTC"))
    frame["time"] = frame.time.dt.tz_convert(zone)
    result = Detector().fit(frame[:2000]).detect(frame[2000:].drop(range(2160, 2220)))
    assert ("silent" in result.conditions()["kind"]) == is_silent


@pytest.mark.parametrize("follows", ["Europe/Berlin", "UTC"])
def test_a_pattern_may_follow_the_wall_clock_or_not(rng, follows):
    at = times(2600, "10min", "2025-10-11").tz_localize("UTC")
    clock = at.tz_convert(follows)
    frame = table(at.tz_convert("Europe/Berlin"), flow=100 * wave(clock), heat=70 + 30.0 * (clock.hour == 3))
    frame[["flow", "heat"]] += rng.normal(size=(2600, 2))
    assert not run(frame, 2000)[2].any()


def test_a_row_that_has_changed_since_it_was_scored_gets_a_warning(tmp_path, caplog):
    detector = Detector().fit((frame := pair(np.random.default_rng(0), 2020))[:2000])
    for stop in (2005, 2010):
        detector.detect(frame[2000:stop], state=tmp_path / "state")
    assert "changed" not in caplog.text
    detector.detect(frame[2000:].assign(flow=frame.flow + 1), state=tmp_path / "state")
    assert "last scored row has changed" in caplog.text


def test_sensitivity_acts_smoothly(rng):
    frame = pair(rng, 2400)
    frame.loc[2100:2299, "heat"] += 0.5 * np.linspace(0, 12, 200)
    detector = Detector().fit(frame[:2000])
    shares = [
        detector.set_params(sensitivity=value).predict(frame[2000:])[100:300].mean() for value in np.arange(4, 21) / 10
    ]
    assert 0 <= np.diff(shares).min() <= np.diff(shares).max() < 0.3 and shares[0] < shares[-1] - 0.2


def test_training_s_level_is_an_alert_once_it_has_been_unseen_for_three_patiences(rng):
    frame = pair(rng, 240, "D")
    frame.loc[130:169, "heat"] += 20
    flags = run(frame, 120)[2]
    assert flags[130:136].all() and not flags[145:170].any() and flags[170:175].all()


def test_a_level_that_doubles_with_its_noise_is_accepted_and_hides_nothing(rng):
    frame = pair(rng, 3400)
    frame.loc[2050:, "heat"] *= 2.5
    frame.loc[3300:3319, "heat"] += 10
    flags = run(frame, 2000)[2]
    assert flags[2050:2900].all() and not flags[3000:3300].any() and flags[3300:3320].mean() > 0.9


def test_the_noise_of_busy_hours_is_no_monthly_peak():
    at = times(24 * 63, "h")
    level = 1000 * wave(at, 0.6) * np.where(at.day_of_week >= 5, 0.35, 1)
    shops = {
        str(seed): table(at, orders=level * np.random.default_rng(seed).lognormal(0, 0.05, len(at)))
        for seed in range(60)
    }
    fleet = Detector().fit(shops).fleet_
    assert not any("monthly" in terms_of(fitted.steps["expectation"]) for fitted in fleet.entities.values())


def test_office_hours_that_are_multiplied_with_their_noise_alert_once():
    seconds = 1_750_032_000 + 600.0 * np.arange(21 * 144)
    is_open = (seconds % 86_400 >= 9 * 3600) & (seconds % 86_400 < 17 * 3600)
    values = np.random.default_rng(0).normal(size=(len(seconds), 2)) + np.outer(20 + 40 * is_open, [1, 0])
    values[15 * 144 :, 0] *= 1.6
    rows = pl.DataFrame(values, ["load", "other"]).with_columns(time=seconds)
    result = Detector(patience="1d").fit(rows[: 14 * 144]).detect(rows[14 * 144 :])
    assert result.is_anomaly[144:288].mean() > 0.9 and not result.is_anomaly[400:].any()
