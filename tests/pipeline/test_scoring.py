import typing

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mtad_jax.monitor import Monitor
from mtad_jax.scoring.calibration import Calibrator
from scipy.spatial.distance import cdist

from mtad_jax import Detector, models
from mtad_jax.datasets import synthetic
from mtad_jax.legacy.calibration import recurrence
from mtad_jax.models import View, registry
from mtad_jax.pipeline.filters import ewma
from mtad_jax.pipeline.windows import WindowScorer
from mtad_jax.settings import ScoringConfig
from tests.helpers import assert_close, random_params, tiny_fleet, tiny_model, waves

VIEWS = (View("lead"), View("other"))


def noise(rows, seed=0, period=None):
    residual = np.random.default_rng(seed).normal(0, 0.05, (rows, 2, 3))
    if period:
        residual[np.arange(rows) % period < 4] += 0.6
    return residual


def scores(held_out, new, **fields):
    config = ScoringConfig(error_lags=0, stages="forecasts", **fields)
    return Calibrator(config, VIEWS, Calibrator.fit(config, VIEWS, held_out)[0])(new, 0).sum(1)


@pytest.fixture(scope="module")
def calibration():
    return Calibrator.fit(ScoringConfig(), VIEWS, noise(2000, period=250))[0]


@pytest.mark.parametrize("rows", [1, 2, 63, 64, 4100])
def test_chunked_scoring_equals_one_call(rows):
    model = tiny_model("linear")
    params, series = random_params(model), waves(6 + rows).astype(np.float32)
    assert_close(WindowScorer(model, params).errors(series), jax.jit(model.score)(params, series))


@given(st.lists(st.integers(1, 699), unique=True, max_size=5))
def test_calibrated_scores_are_the_same_in_any_pieces(calibration, cuts):
    new, calibrator = noise(700, 1, period=250), Calibrator(ScoringConfig(), VIEWS, calibration)
    new[300:450, :, 0] += 0.5
    edges = [0, *sorted(cuts)]
    pieces = [calibrator(piece, start) for start, piece in zip(edges, np.split(new, edges[1:]), strict=True)]
    assert_close(np.concatenate(pieces), Calibrator(ScoringConfig(), VIEWS, calibration)(new, 0), 1e-9)


def test_the_linear_baseline_is_a_smoothed_mahalanobis_norm():
    config, mixing = registry.settings_for("linear", 3).scoring, np.triu(np.ones((3, 3)))
    held_out, new = (noise(rows, rows)[:, :1] @ mixing for rows in (20_000, 300))
    found = Calibrator(config, VIEWS[:1], Calibrator.fit(config, VIEWS[:1], held_out)[0])(new, 0).sum(1)
    norms = cdist(new[:, 0], held_out.mean(0), "mahalanobis", VI=np.linalg.inv(np.cov(held_out[:, 0].T)))
    ratio = (found / pd.Series(norms[:, 0]).ewm(span=10).mean())[60:]
    assert np.ptp(ratio) < 1e-3 * ratio.mean()


def test_ewma_equals_pandas():
    values = noise(50)[:, 0]
    assert_close(ewma(values, 7, values[0]), pd.DataFrame(values).ewm(span=7, adjust=False).mean().to_numpy(), 1e-12)


def test_a_scheduled_burst_is_discounted_and_an_unscheduled_one_is_not():
    held_out, new = noise(3000, period=300), noise(900, 1, period=300)
    new[450:454] += 0.6
    found = scores(held_out, new)
    assert recurrence.find_period(np.abs(held_out[:, 0]) / 0.05) % 300 == 0
    assert recurrence.find_period(np.abs(noise(3000)[:, 0]) / 0.05) == 0
    assert found[453] > 1.5 * found[603] and scores(held_out, new, discount_recurring=False)[603] > found[603]


def test_slow_drift_is_followed_and_a_step_is_not():
    drifting, stepping = noise(1500, 1), noise(1500, 1)
    drifting[:, :, 0] += np.linspace(0, 0.5, 1500)[:, None]
    stepping[500:, :, 0] += 0.5
    calm, followed, held = (scores(noise(1000), new)[-100:].mean() for new in (noise(1500, 1), drifting, stepping))
    assert followed < 1.3 * calm and held > 3 * calm
    assert scores(noise(1000), drifting, follow_drift=False)[-100:].mean() > 3 * calm


def test_a_monitors_state_stops_growing():
    monitor, sizes = Monitor(tiny_fleet("linear", {"a": waves(200)}), "a"), []
    for start in (200, 11_200):
        monitor.update(waves(11_000, start=start))
        sizes.append(sum(array.size for array in monitor.get_state().values()))
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("fault", typing.get_args(synthetic.ProcessFault))
@pytest.mark.slow
def test_auto_flags_a_long_fault_in_a_drifting_process(fault, optimised):
    processes = {str(seed): synthetic.process(seed, fault) for seed in range(100, 120)}
    detector = Detector().fit({name: one.train for name, one in processes.items()})
    alerts = detector.predict({name: one.test for name, one in processes.items()})
    truth = np.concatenate([one.labels.is_anomaly for one in processes.values()])
    assert alerts[truth].mean() > 0.75 and alerts[~truth].mean() < 0.15


def test_no_scorer_compiles_again_however_many_shapes_a_fleet_has():
    traces = []

    def scorer(channels):
        model = models.pca(channels)
        counting = model._replace(score=lambda *given: (traces.append(channels), model.score(*given))[1])
        params = jax.tree.map(lambda one: np.zeros(one.shape, "f4"), jax.eval_shape(model.init, jax.random.key(0)))
        return WindowScorer(counting, params), np.zeros((model.config.window + 1, channels), "f4")

    for one, rows in [scorer(channels) for channels in range(2, 22)] * 2:
        one.errors(rows)
    assert traces == list(range(2, 22))


def test_the_released_calibrator_keeps_its_arrays_flat(calibration, tmp_path):
    np.savez(tmp_path / "fitted.npz", **calibration)
    with np.load(tmp_path / "fitted.npz") as saved:
        found, expected = (Calibrator(ScoringConfig(), VIEWS, arrays)(noise(50), 0) for arrays in (saved, calibration))
    assert "centre" in calibration and np.array_equal(found, expected)
