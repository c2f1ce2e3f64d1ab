"""Each stage alone."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from mtad_jax import Detector
from mtad_jax.models import View
from mtad_jax.scoring import calibration
from mtad_jax.scoring.doubt import doubt
from mtad_jax.scoring.hindsight import look_back
from mtad_jax.scoring.stages import drift_follower
from mtad_jax.scoring.stages.bias_watch import BiasWatch
from mtad_jax.scoring.stages.blaming import Blaming
from mtad_jax.scoring.stages.blending import Blending
from mtad_jax.scoring.stages.centring import Centring
from mtad_jax.scoring.stages.decorrelation import Decorrelation
from mtad_jax.scoring.stages.drift_follower import DriftFollower
from mtad_jax.scoring.stages.interface import Evidence, Signal
from mtad_jax.scoring.stages.limits import Limits
from mtad_jax.scoring.stages.masking import Masking
from mtad_jax.scoring.stages.novelty import Novelty
from mtad_jax.scoring.stages.pooling import Pooling
from mtad_jax.scoring.stages.prewhitening import Prewhitening
from mtad_jax.scoring.stages.recurrence import Recurrence
from mtad_jax.scoring.stages.smoothing import Smoothing
from mtad_jax.scoring.stages.weighing import Weighing
from mtad_jax.scoring.stages.whitening import Whitening
from mtad_jax.settings import ScoringConfig
from tests.helpers import assert_close
from tests.samples import cells, write

VIEWS = (View("lead"), View("distance", onset=0.5, signed=False))
NOVEL = (VIEWS[0], View("relations", weight=2, onset=1, floor=0.02, most=3))


def noise(rows, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, 2, 3))


def signal(residual, position=0, views=VIEWS):
    evidence = (Evidence(view, abs(residual[:, i]).mean(1), residual[:, i] ** 2, 0.05) for i, view in enumerate(views))
    return Signal(residual, views, position, blame=residual**2, evidence=tuple(evidence), levels=residual[:, 0])


def through(kind, held_out, new, views=VIEWS, **fields):
    return kind.fit(ScoringConfig(**fields), signal(held_out, 0, views))[0].step(signal(new, 0, views))


def bursts(rows, seed=0):
    return noise(rows, seed) + 12 * (np.arange(rows) % 300 < 4)[:, None, None]


@pytest.mark.parametrize("kind", dict.fromkeys(sum(calibration.STAGES.values(), ())))
def test_a_stage_rebuilt_from_its_arrays_and_state_goes_on_alike(kind):
    def outputs(one):
        levels = [part for evidence in one.evidence for part in (evidence.level, evidence.blame)]
        return [part for part in (one.residual, one.blame, one.contribution, *levels) if len(part)]

    first, _ = kind.fit(ScoringConfig(), signal(bursts(2100), 0, NOVEL))
    whole, second = (kind(first.config, *(getattr(first, name) for name in kind.learnt_names())) for _ in range(2))
    new = bursts(700, 1)
    head = first.step(signal(new[:333], 0, NOVEL))
    second.state = first.state
    pieces = zip(outputs(head), outputs(second.step(signal(new[333:], 333, NOVEL))), strict=True)
    assert_close([np.concatenate(pair) for pair in pieces], outputs(whole.step(signal(new, 0, NOVEL))), 1e-6)


@pytest.mark.parametrize("name", calibration.STAGES)
def test_no_two_stages_save_under_one_name(name):
    stages = [kind.fit(ScoringConfig(), signal(bursts(2100), 0, NOVEL))[0] for kind in calibration.STAGES[name]]
    for names in ([n for one in stages for n in one.learnt_names()], [n for one in stages for n in one.state]):
        assert len(set(names)) == len(names)


def test_centring_leaves_distances_alone():
    assert_close(
        through(Centring, rows := noise(50) + 3, rows).residual.mean(0), np.c_[np.zeros(3), rows[:, 1].mean(0)].T
    )


def test_prewhitening_recovers_the_shocks():
    series = lfilter([1], [1, -0.9], shocks := noise(5000), axis=0)
    found = through(Prewhitening, series, series, error_lags=3).residual
    assert np.std(found[:, 0] - shocks[:, 0]) < 0.08 and (found[:, 1] == series[:, 1]).all()


def test_the_follower_takes_out_a_ramp_and_keeps_a_step():
    ramp, step = np.linspace(0, 10, 1500), 10 * (np.arange(1500) > 500)
    left = [through(DriftFollower, noise(1000), noise(1500, 1) + one[:, None, None]).residual for one in (ramp, step)]
    assert_close([one[-200:, 0].mean() for one in left], [0.4, 10], 0.3)  # a mean lags behind a ramp


def test_blame_is_in_each_channels_own_scale():
    blame = through(Blaming, noise(2000) * [1, 100, 1], noise(2000, 1) * [1, 100, 3]).blame
    assert_close(blame.mean(0)[0], np.array([1, 1, 9]), 0.1)


def test_whitening_gives_unit_covariance():
    mixed = noise(20_000) @ np.triu(np.ones((3, 3)))
    assert_close(np.cov(through(Whitening, mixed, mixed, shrinkage=0).residual[:, 0].T), np.eye(3), 0.01)


def test_recurrence_discounts_only_what_is_due():
    new = bursts(900, 1)
    new[450:454] += 12
    found = through(Recurrence, bursts(2100), new).residual[:, 0]
    assert found[600:604].mean() < 4 and found[450:454].mean() > 10
    assert Recurrence.fit(ScoringConfig(), signal(noise(2100)))[0] is None


def test_smoothing_is_an_exponential_mean_of_the_norm():
    level = through(Smoothing, noise(100), new := noise(300, 1), span=9, quick_release=False).evidence[-2].level
    assert_close(level[100:], pd.Series(np.linalg.norm(new[:, 0], axis=1) / 3**0.5).ewm(span=9).mean().to_numpy()[100:])


def test_the_bias_watch_sees_a_sign_and_not_a_size():
    new = (noise(500, 1), 50 * noise(500, 1), noise(500, 1) + 1)
    calm, loud, biased = (through(BiasWatch, noise(100), one).evidence[-1].level.mean() for one in new)
    assert max(calm, loud) < 0.25 and biased > 0.55


def test_weighing_follows_its_formula():
    rows = noise(1000)
    lead, other = abs(rows).mean(2).T
    spread = np.array([lead.max() - np.median(lead), np.quantile(other, 0.99) - np.median(other)]) + 0.05
    expected = lead / spread[0] + 3 * np.log1p(np.maximum(other - np.median(other), 0) / spread[1])
    assert_close(through(Weighing, rows, rows).contribution.sum(1), expected)


def test_masking_silences_filled_readings():
    known = noise(9)[:, 0] > 0
    found = Masking(ScoringConfig()).step(signal(noise(9, 1))._replace(known=known)).residual
    assert ((found != 0) == known[:, None]).all()


def test_a_limit_sees_one_channel_among_many_until_its_level_is_normal():
    held_out, new = (np.random.default_rng(seed).normal(size=(2500, 2, 200)) for seed in range(2))
    new[500:, 0, 7] += 6
    found = through(Limits, held_out, new).evidence[-1]
    assert not found.level[:500].any() and found.level[550:1400].all() and not found.level[1700:].any()
    assert found.blame[600].argmax() == 7


def test_a_wandering_channel_is_doubted_and_a_steady_one_is_not():
    shocks = np.random.default_rng(0).normal(size=(300, 40))
    assert doubt(shocks).max() < 1.15 and doubt(lfilter([1], [1, -0.98], shocks, axis=0)).min() > 1.7


def test_novelty_takes_its_views_out_and_follows_a_lasting_change():
    new = noise(2500, 1)
    new[500:, 1, 2] += 30
    found = through(Novelty, noise(2000), new, NOVEL)
    level = found.evidence[-1].level
    assert found.views == NOVEL[:1] and found.residual.shape == (2500, 1, 3)
    assert level[:500].max() < 1.5 and level[520:1400].min() > 8 and level[1800:].max() < 1.5


@pytest.mark.parametrize(("rows", "channels"), [(150, 100), (400, 300)])
def test_decorrelated_training_rows_are_as_large_as_new_ones(rows, channels):
    rng = np.random.default_rng(0)
    held_out, new = rng.normal(size=(2, rows, 2, channels)) + 2 * rng.normal(size=(2, rows, 2, 1))
    stage, passed_on = Decorrelation.fit(ScoringConfig(), signal(held_out))
    found = stage.step(signal(new)).residual
    assert found.std() == pytest.approx(passed_on.residual.std(), rel=0.1)
    assert abs(np.corrcoef(found[:, 0].T)[np.triu_indices(channels, 1)].mean()) < 0.1


def test_pooling_leads_with_the_smoothed_size_of_all_views():
    level = through(Pooling, noise(100), new := noise(300, 1), span=9, quick_release=False).evidence[0].level
    sizes = (np.linalg.norm(new, axis=2) / 3**0.5 + np.linalg.norm(new, 1, axis=2) / 3).mean(1) / 2
    assert_close(level[100:], pd.Series(sizes).ewm(span=9).mean().to_numpy()[100:])


def test_blending_follows_its_formula():
    rows, new = noise(100_000), 3 * noise(50, 1)
    usual, high = np.quantile(abs(rows).mean(2), [0.5, 0.99], axis=0)
    lead, other = ((abs(new).mean(2) - usual) / (high - usual + 0.05)).T
    expected = np.where(lead > 0, 1 + np.arcsinh(lead), np.exp(lead)) + 2 * np.log1p(np.clip(other - 1, 0, 3))
    assert_close(through(Blending, rows, new, NOVEL).contribution.sum(1), expected)


def test_hindsight_centres_a_stretch_and_keeps_a_spike():
    raw = np.ones(2000)
    raw[500:700], raw[1500] = 4, 60
    part = pd.Series(raw).ewm(span=40).mean().to_numpy()
    score = look_back({"forecasts": part}, part[:, None])[1][:, 0]
    assert abs(np.flatnonzero(score[:1000] > 2.5).mean() - 600) < 12 < np.flatnonzero(part[:1000] > 2.5).mean() - 600
    assert score[1500] > 3


def test_each_rows_time_reaches_the_stages_in_training_files_and_streams(tmp_path, monkeypatch):
    seen, step = [], Centring.step
    monkeypatch.setattr(Centring, "step", lambda self, one: seen.append(one.seconds) or step(self, one))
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
