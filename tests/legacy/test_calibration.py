"""Each calibration step alone, against its formula or its purpose."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from mtad_jax import Detector
from mtad_jax.legacy.calibration import centring, drift_follower
from mtad_jax.legacy.calibration.effective_samples import uncertainty_factor
from mtad_jax.legacy.hindsight import look_back
from mtad_jax.models import View
from mtad_jax.pipeline.chain import Pipeline
from mtad_jax.pipeline.registry import module_of
from mtad_jax.pipeline.step import Block, Evidence
from tests.helpers import assert_close
from tests.pipeline.steps import run, settings_with
from tests.samples import cells, write

VIEWS = (View("lead"), View("distance", onset=0.5, signed=False))
NOVEL = (VIEWS[0], View("relations", weight=2, onset=1, floor=0.02, most=3))


def noise(rows, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, 2, 3))


def block_of(residual, views=VIEWS):
    rows = residual[:, None]
    evidence = (Evidence(view, abs(rows[:, :, i]).mean(-1), rows[:, :, i] ** 2, 0.05) for i, view in enumerate(views))
    return Block(
        np.zeros(1, int), residual=rows, views=views, blame=rows**2, evidence=tuple(evidence), levels=rows[:, :, 0]
    )


def of_the_entity(block):
    evidence = [one._replace(level=one.level[:, 0], blame=one.blame[:, 0]) for one in block.evidence]
    arrays = {name: part[:, 0] for name in ("residual", "blame", "contribution") if (part := getattr(block, name)).size}
    return block.replace(evidence=evidence, **arrays)


def steps_of(name, **fields):
    settings = settings_with({f"scoring.{field}": value for field, value in ({"stages": "blended"} | fields).items()})
    return {name: module_of("calibration", name, "legacy").make_step(settings)}


def through(name, held_out, new, views=VIEWS, **fields):
    steps = steps_of(name, **fields)
    return of_the_entity(run(steps, Pipeline(steps).fit(block_of(held_out, views))[0], block_of(new, views)))


def bursts(rows, seed=0):
    return noise(rows, seed) + 12 * (np.arange(rows) % 300 < 4)[:, None, None]


def test_centring_leaves_distances_alone():
    assert_close(
        through("centring", rows := noise(50) + 3, rows).residual.mean(0), np.c_[np.zeros(3), rows[:, 1].mean(0)].T
    )


def test_prewhitening_recovers_the_shocks():
    series = lfilter([1], [1, -0.9], shocks := noise(5000), axis=0)
    found = through("prewhitening", series, series, error_lags=3).residual
    assert np.std(found[:, 0] - shocks[:, 0]) < 0.08 and (found[:, 1] == series[:, 1]).all()


def test_the_follower_takes_out_a_ramp_and_keeps_a_step():
    ramp, step = np.linspace(0, 10, 1500), 10 * (np.arange(1500) > 500)
    left = [
        through("drift_follower", noise(1000), noise(1500, 1) + one[:, None, None]).residual for one in (ramp, step)
    ]
    assert_close([one[-200:, 0].mean() for one in left], [0.4, 10], 0.3)  # a mean lags behind a ramp


def test_blame_is_in_each_channels_own_scale():
    blame = through("attribution", noise(2000) * [1, 100, 1], noise(2000, 1) * [1, 100, 3]).blame
    assert_close(blame.mean(0)[0], np.array([1, 1, 9]), 0.1)


def test_whitening_gives_unit_covariance():
    mixed = noise(20_000) @ np.triu(np.ones((3, 3)))
    assert_close(np.cov(through("whitening", mixed, mixed, shrinkage=0).residual[:, 0].T), np.eye(3), 0.01)


def test_recurrence_discounts_only_what_is_due():
    new = bursts(900, 1)
    new[450:454] += 12
    found = through("recurrence", bursts(2100), new).residual[:, 0]
    assert found[600:604].mean() < 4 and found[450:454].mean() > 10
    assert Pipeline(steps_of("recurrence")).fit(block_of(noise(2100)))[0] == [{}]


def test_smoothing_is_an_exponential_mean_of_the_norm():
    level = through("smoothing", noise(100), new := noise(300, 1), span=9, quick_release=False).evidence[-2].level
    assert_close(level[100:], pd.Series(np.linalg.norm(new[:, 0], axis=1) / 3**0.5).ewm(span=9).mean().to_numpy()[100:])


def test_the_bias_watch_sees_a_sign_and_not_a_size():
    new = (noise(500, 1), 50 * noise(500, 1), noise(500, 1) + 1)
    calm, loud, biased = (through("bias_watch", noise(100), one).evidence[-1].level.mean() for one in new)
    assert max(calm, loud) < 0.25 and biased > 0.55


def test_weighing_follows_its_formula():
    rows = noise(1000)
    lead, other = abs(rows).mean(2).T
    spread = np.array([lead.max() - np.median(lead), np.quantile(other, 0.99) - np.median(other)]) + 0.05
    expected = lead / spread[0] + 3 * np.log1p(np.maximum(other - np.median(other), 0) / spread[1])
    assert_close(through("weighing", rows, rows).contribution.sum(1), expected)


def test_masking_silences_filled_readings():
    known = noise(9)[:, 0] > 0
    found = run(steps_of("masking"), [{"masking": {}}], block_of(noise(9, 1)).replace(known=known[:, None])).residual[
        :, 0
    ]
    assert ((found != 0) == known[:, None]).all()


def test_a_limit_sees_one_channel_among_many_until_its_level_is_normal():
    held_out, new = (np.random.default_rng(seed).normal(size=(2500, 2, 200)) for seed in range(2))
    new[500:, 0, 7] += 6
    found = through("limits", held_out, new).evidence[-1]
    assert not found.level[:500].any() and found.level[550:1400].all() and not found.level[1700:].any()
    assert found.blame[600].argmax() == 7


def test_a_wandering_channel_is_doubted_and_a_steady_one_is_not():
    shocks = np.random.default_rng(0).normal(size=(300, 40))
    assert (
        uncertainty_factor(shocks).max() < 1.15
        and uncertainty_factor(lfilter([1], [1, -0.98], shocks, axis=0)).min() > 1.7
    )


def test_novelty_takes_its_views_out_and_follows_a_lasting_change():
    new = noise(2500, 1)
    new[500:, 1, 2] += 30
    found = through("novelty", noise(2000), new, NOVEL)
    level = found.evidence[-1].level
    assert found.views == NOVEL[:1] and found.residual.shape == (2500, 1, 3)
    assert level[:500].max() < 1.5 and level[520:1400].min() > 8 and level[1800:].max() < 1.5


@pytest.mark.parametrize(("rows", "channels"), [(150, 100), (400, 300)])
def test_decorrelated_training_rows_are_as_large_as_new_ones(rows, channels):
    rng = np.random.default_rng(0)
    held_out, new = rng.normal(size=(2, rows, 2, channels)) + 2 * rng.normal(size=(2, rows, 2, 1))
    _, passed_on = Pipeline(steps_of("decorrelation")).fit(block_of(held_out))
    found = through("decorrelation", held_out, new).residual
    assert found.std() == pytest.approx(passed_on.residual.std(), rel=0.1)
    assert abs(np.corrcoef(found[:, 0].T)[np.triu_indices(channels, 1)].mean()) < 0.1


def test_pooling_leads_with_the_smoothed_size_of_all_views():
    level = through("pooling", noise(100), new := noise(300, 1), span=9, quick_release=False).evidence[0].level
    sizes = (np.linalg.norm(new, axis=2) / 3**0.5 + np.linalg.norm(new, 1, axis=2) / 3).mean(1) / 2
    assert_close(level[100:], pd.Series(sizes).ewm(span=9).mean().to_numpy()[100:])


def test_blending_follows_its_formula():
    rows, new = noise(100_000), 3 * noise(50, 1)
    usual, high = np.quantile(abs(rows).mean(2), [0.5, 0.99], axis=0)
    lead, other = ((abs(new).mean(2) - usual) / (high - usual + 0.05)).T
    expected = np.where(lead > 0, 1 + np.arcsinh(lead), np.exp(lead)) + 2 * np.log1p(np.clip(other - 1, 0, 3))
    assert_close(through("blending", rows, new, NOVEL).contribution.sum(1), expected)


def test_hindsight_centres_a_stretch_and_keeps_a_spike():
    raw = np.ones(2000)
    raw[500:700], raw[1500] = 4, 60
    part = pd.Series(raw).ewm(span=40).mean().to_numpy()
    score = look_back({"forecasts": part}, part[:, None])[1][:, 0]
    assert abs(np.flatnonzero(score[:1000] > 2.5).mean() - 600) < 12 < np.flatnonzero(part[:1000] > 2.5).mean() - 600
    assert score[1500] > 3


def test_each_rows_time_reaches_the_stages_in_training_files_and_streams(tmp_path, monkeypatch):
    seen, step = [], centring.make_step(None)
    noting = step._replace(step=lambda *given: seen.append(given[2].seconds[:, 0]) or step.step(*given))
    monkeypatch.setattr(centring, "make_step", lambda settings: noting)
    header, *rows = cells(60)
    detector, start = (
        Detector("linear").fit(write(tmp_path / "a.csv", [header, *rows])),
        pd.Timestamp(rows[0][0]).timestamp(),
    )
    del rows[30:33]
    detector.detect(write(tmp_path / "b.csv", [header, *rows[::-1]]))
    stream = detector.stream()
    for row in rows:
        stream.update(dict(zip(header, row, strict=True)))
    assert ((np.concatenate(seen) - start) / 600).tolist() == [*range(5, 60), *range(60), *range(60)]


def test_the_drift_followers_compiled_form_is_its_plain_one(monkeypatch):
    rng = np.random.default_rng(0)
    centred = rng.normal(size=(700, 2, 3)) + np.linspace(0, 2, 700)[:, None, None]
    centred[203:380, 0, 1] += 9

    def followed():
        state = drift_follower.initial_state(np.zeros((2, 3))) | {"total_before": np.zeros((2, 1))}
        return drift_follower.remove_drift(centred, np.ones((2, 3)), state, position=7, axis=-1), state

    expected = followed()
    monkeypatch.setattr(drift_follower, "_WORTH_COMPILING", 1)
    monkeypatch.setattr(drift_follower, "_BLOCKS_AT_ONCE", 32)
    assert_close(followed(), expected, 1e-12)
    assert drift_follower._compiled_updates._cache_size() and expected[0][300:370, 0, 1].mean() > 7
