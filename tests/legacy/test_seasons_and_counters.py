"""Counters, seasons, phase and trimming, without any model."""

import numpy as np
import pytest

from mtad_jax.legacy.preprocessing.preparation import Preprocessing, make_step
from mtad_jax.pipeline.chain import Pipeline
from mtad_jax.pipeline.preprocessing.scaling import Scaler
from mtad_jax.support.trees import to_arrays
from tests.pipeline.steps import readings_block, run, settings_with

DAY = 96
STEPS = {"preparation": make_step(settings_with())}


def clock(rows, start="2025-01-06"):
    return np.datetime64(start, "s").astype(float) + 900 * np.arange(rows)


def load(seconds):
    """A daily wave, office hours on weekdays, and noise, all with a deviation of 1."""
    hour, weekday = seconds % 86_400 / 3600, (seconds // 86_400 + 3) % 7
    noise = np.random.default_rng(len(seconds)).normal(size=(len(seconds), 3))
    return noise + np.c_[20 * np.sin(hour * np.pi / 12), 30 * ((weekday < 5) & (hour >= 8) & (hour < 18)), 0 * hour]


def learn(values, seconds=None):
    return Preprocessing.from_arrays(Pipeline(STEPS).fit(readings_block(values, seconds))[0][0]["preparation"])


def prepared(learnt, values, seconds):
    params = to_arrays(learnt) | Scaler(*np.ones((3, values.shape[1])))._asdict()
    block = run(STEPS, [{"preparation": params}], readings_block(values, seconds))
    return block.readings[:, 0], block.season[:, 0]


def left(learnt, values, seconds):
    readings, season = prepared(learnt, values, seconds)
    return (readings - season - learnt.mean)[:, learnt.season.channels]


def test_a_season_must_earn_its_place_in_each_channel():
    learnt = learn(load(seconds := clock(21 * DAY)), seconds)
    assert learnt.season.channels.tolist() == [0, 1] and learnt.season.weekly.tolist() == [False, True]
    assert np.abs(left(learnt, load(later := clock(7 * DAY, "2025-02-05")), later)).max() < 4.5
    assert learn(np.random.default_rng(0).normal(size=(21 * DAY, 20)).cumsum(0), seconds).season is None


@pytest.mark.parametrize("hours", [0, 1, -1])
@pytest.mark.parametrize("start", ["2025-03-27", "2025-05-05"])
def test_after_a_clock_change_a_pattern_may_follow_either_clock(hours, start):
    learnt, later = learn(load(seconds := clock(21 * DAY, "2025-02-10")), seconds), clock(9 * DAY, start)
    moved = later + 3600 * hours * (later > clock(1, "2025-03-30T01")[0])
    assert np.abs(left(learnt, load(moved), later)).max() < 6


def test_a_clock_change_in_training_blurs_nothing():
    seconds = clock(28 * DAY, "2025-03-17")
    learnt = learn(load(seconds + 3600 * (seconds > clock(1, "2025-03-30T01")[0])), seconds)
    assert learnt.season.noise.max() < 1.6


@pytest.mark.parametrize("start", [0, 41])
def test_without_times_the_period_and_the_phase_are_found(start):
    values = load(clock(30 * DAY))[:, ::2]
    learnt = learn(values[: 20 * DAY])
    assert len(learnt.season.profile) == DAY and left(learnt, values[20 * DAY + start :], None).std() < 1.2


@pytest.mark.parametrize(("period", "is_season"), [(60, True), (60.2, False), (59.8, False)])
def test_a_cycle_that_slips_against_the_rows_is_left_to_the_forecasts(period, is_season):
    values = np.sin(2 * np.pi * np.arange(480)[:, None] / period) + np.random.default_rng(0).normal(0, 0.05, (480, 2))
    assert (learn(values).season is not None) == is_season


def test_a_counter_becomes_a_rate_across_gaps_and_resets():
    rises = np.random.default_rng(0).poisson(200, 500).astype(float)
    values = np.c_[2.0**50 + rises.cumsum(), 5 + np.sin(np.arange(500)), np.arange(500) % 9, -1e6 + rises.cumsum()]
    learnt = learn(values)
    values[300:, 0] -= values[299, 0]
    values[100:103, 0] = np.nan
    expected = rises.copy()
    expected[103], expected[[0, 100, 101, 102, 300]] = rises[100:104].mean(), np.nan
    assert learnt.counters.tolist() == [0]
    np.testing.assert_array_equal(prepared(learnt, values, None)[0][:, 0], expected)


def test_rare_stretches_are_set_aside_and_habitual_ones_are_not():
    values = np.random.default_rng(0).normal(size=(4000, 3))
    values[1000:1050, 0] += 6
    values[2500, 0] += 40
    values[np.random.default_rng(1).integers(0, 4000, 30), 1] += 20
    assert np.abs(learn(values).set_aside - [[1000, 1050, 0], [2500, 2501, 0]]).max() <= 6


def test_later_steps_learn_from_rates_and_seasons():
    values = np.c_[load(seconds := clock(21 * DAY))[:, 0], 7.0 * np.arange(21 * DAY)]
    _, block = Pipeline(STEPS).fit(readings_block(values, seconds))
    assert (block.readings[1:, 0, 1] == 7).all() and (block.readings - block.season)[:, 0, 0].std() < 1.2
