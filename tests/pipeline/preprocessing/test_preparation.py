import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtad_jax.pipeline.preprocessing.cleaning import clean, saliency
from mtad_jax.pipeline.preprocessing.filling import fill_gaps
from mtad_jax.pipeline.preprocessing.scaling import Scaler, absurd_readings
from mtad_jax.pipeline.preprocessing.sentinels import find_sentinels
from mtad_jax.pipeline.preprocessing.trimming import find_faults
from mtad_jax.settings import DataConfig
from mtad_jax.support.constants import Constants
from tests.helpers import waves


def test_scaling_is_min_max():
    values = waves(50)
    expected = (values - values.min(0)) / np.ptp(values, axis=0)
    np.testing.assert_allclose(Scaler.fit(values).scale(values), expected, atol=1e-6)


@given(st.floats(-1e300, 1e300), st.sampled_from([0.0, 1e-9, 7.0, 1e12]))
def test_no_reading_of_a_constant_channel_blows_up(reading, level):
    assert abs(Scaler.fit(np.full((9, 1), level)).scale(np.array([[reading]]))) < 50


def test_only_absurd_readings_are_marked():
    values = waves(500)
    values[100, 0], values[200, 1] = -9999, 5
    assert np.argwhere(absurd_readings(values)).tolist() == [[100, 0]]


@pytest.mark.parametrize(
    ("fill", "expected"), [("previous", [1, 1]), ("linear", [2, 3]), ("zero", [0, 0]), ("fixed", [9, 9])]
)
def test_fills(fill, expected):
    values = np.array([[1], [np.nan], [-np.inf], [4]])
    assert fill_gaps(values, DataConfig(fill, 9), np.zeros(1)).ravel().tolist() == [1, *expected, 4]


def test_saliency_follows_the_spectral_residual_equations():
    series = waves(64)[:, 0]
    spectrum = np.fft.fft(series)
    log = np.log(np.abs(spectrum))
    residual = log - (np.roll(log, 1) + log + np.roll(log, -1)) / 3
    expected = np.abs(np.fft.ifft(np.exp(residual + 1j * np.angle(spectrum))))
    np.testing.assert_allclose(saliency(series), expected, atol=1e-5)


def test_cleaning_replaces_a_spike_and_little_else():
    values = waves(600)
    values[300, 1] = 4
    cleaned = clean(values)
    assert abs(cleaned[300, 1] - waves(600)[300, 1]) < 0.15 and (cleaned != values).mean() < 0.01


def test_cleaning_keeps_every_command_and_state():
    rng = np.random.default_rng(0)
    discrete = np.column_stack([rng.random(600) < 0.01, rng.choice(4, 600, p=[0.97, 0.01, 0.01, 0.01])]).astype(float)
    np.testing.assert_array_equal(clean(discrete), discrete)
    assert clean(discrete + rng.normal(0, 1e-3, discrete.shape))[discrete == 1].mean() < 0.5  # as readings, they go


@pytest.mark.parametrize(("value", "is_sentinel"), [(-1, True), (-999, True), (-50, False), (0, False)])
def test_a_stop_or_a_reversed_flow_is_no_sentinel(value, is_sentinel):
    flow = np.random.default_rng(0).normal(50, 0.1, (500, 1))
    flow[::50] = value
    assert find_sentinels(flow, 9).tolist() == [[0, value]] * is_sentinel


@pytest.mark.parametrize(("rows", "faults"), [(300, [[5000, 5300, 0]]), (900, [])])
def test_a_far_stretch_is_a_fault_unless_it_nears_the_patience(rows, faults):
    left = np.random.default_rng(0).uniform(size=(20_000, 1))
    left[5000 : 5000 + rows] += 9
    assert find_faults(left, Constants()).tolist() == faults
