import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from mtad_jax.support.decay import decayed_peaks, decayed_sums


@given(st.integers(1, 700), st.sampled_from([(), (1,), (3, 2)]), st.floats(0, 1), st.integers(0, 99))
def test_decayed_sums_are_scipys_filter(rows, shape, kept, seed):
    previous, *values = np.random.default_rng(seed).normal(size=(rows + 1, *shape))
    expected = lfilter([1], [1, -kept], values, axis=0, zi=kept * previous[None])[0]
    np.testing.assert_allclose(decayed_sums(np.array(values), kept, previous), expected, atol=1e-11)


def test_no_later_value_reaches_an_earlier_sum():
    values = np.random.default_rng(0).normal(size=(400, 2))
    for later in (1e300, np.inf, np.nan):
        changed = np.where(np.arange(400)[:, None] == 305, later, values)
        np.testing.assert_allclose(decayed_sums(changed, 0.9)[:305], decayed_sums(values, 0.9)[:305], atol=1e-12)


@given(st.integers(1, 3000), st.sampled_from([0, 0.3, 0.97]), st.integers(0, 99))
def test_decayed_peaks_follow_their_recursion(rows, kept, seed):
    values = np.random.default_rng(seed).normal([0, -2.5, -9, -9], size=(rows, 4))
    peaks = [previous := np.array([0.0, 0, 0, 5])]
    for row in values:
        peaks.append(np.maximum(row, kept * peaks[-1]))
    np.testing.assert_allclose(decayed_peaks(values, kept, previous), peaks[1:], atol=1e-9)
