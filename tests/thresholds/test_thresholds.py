import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mtad_jax.settings import THRESHOLDS, ThresholdConfig
from mtad_jax.support.spans import runs
from mtad_jax.thresholds import LOOKS_AHEAD, Reference, make_rule, ndt, pot, rolling_ndt
from mtad_jax.thresholds.ndt import ml4its_ndt, prune
from mtad_jax.thresholds.pot import copied_spot, fit_pareto

LAWS = {"exponential": stats.expon(), "normal": stats.norm(), "t": stats.t(3), "pareto": stats.pareto(1.5)}


def rule(scores, **fields):
    config = ThresholdConfig(**fields)
    return make_rule(config, Reference.of(np.asarray(scores)[:, None], config, 0.1))


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(10, 1, count)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("risk", [1e-3, 1e-4])
def test_pot_holds_its_false_alarm_rate(law, risk):
    rates = [LAWS[law].sf(pot(LAWS[law].rvs(30_000, random_state=seed), risk)) for seed in range(15)]
    assert np.median(rates) == pytest.approx(risk, rel=0.3)


@pytest.mark.parametrize("shape", [-0.4, 0.0, 0.3, 1.2])
def test_the_pareto_fit_equals_scipys(shape):
    excesses = stats.genpareto(shape, scale=2).rvs(2000, random_state=0)
    expected_shape, _, expected_scale = stats.genpareto.fit(excesses, floc=0)
    assert fit_pareto(excesses) == pytest.approx((expected_shape, expected_scale), abs=2e-3)


@pytest.mark.parametrize("scores", [[1.0, 2.0, 3.0], [5.0] * 500, [0.0] * 900 + [1.0] * 20])
def test_pot_falls_back_on_the_largest_score(scores):
    assert pot(np.array(scores)) == max(scores)


def test_spot_learns_from_the_stream_and_holds_its_rate():
    scores = stats.expon.rvs(size=100_000, random_state=1)
    thresholds = rule(scores[:3000], name="spot", risk=2e-3)(scores[3000:])
    assert len(set(thresholds)) > 50
    assert 1e-3 < (scores[3000:] > thresholds).mean() < 4e-3


@given(st.integers(0, 1000))
def test_ndt_equals_a_brute_force_search(seed):
    scores = np.random.default_rng(seed).lognormal(size=400)
    gains = {}
    for z in np.arange(3, 13.5, 0.5):
        level = scores.mean() + z * scores.std()
        if rows := sum(scores > level):
            rest, stretches = scores[scores <= level], sum(above for above, _ in itertools.groupby(scores > level))
            gains[level] = (2 - rest.mean() / scores.mean() - rest.std() / scores.std()) / (rows + stretches**2)
    assert ndt(scores) == pytest.approx(max(gains, key=gains.get))


def test_pruning_keeps_only_the_runs_that_stand_out():
    errors = np.array([0.994, 0, 1.396, 0, 1.072, 0])
    assert (errors > prune(errors, 1.0, least_drop=0.1)).tolist() == [False, False, True, False, False, False]
    assert (errors > prune(errors, 1.0, least_drop=0.05)).sum() == 2


def test_rolling_ndt_finds_a_burst_and_little_else():
    scores = np.abs(noise(4000) - 10)
    scores[3000:3040] += 6
    alerts = scores > rolling_ndt(scores)
    assert alerts[3000:3040].any() and alerts[:2900].mean() < 0.02


def test_the_quantile_and_channel_rules():
    contribution = np.random.default_rng(0).exponential(size=(1000, 3))
    reference = Reference.of(contribution, ThresholdConfig(), 1e-6)
    levels = {"quantile": np.quantile(contribution.sum(1), 0.999), "ndt-channels": sum(map(ndt, contribution.T))}
    for name, level in levels.items():
        assert make_rule(ThresholdConfig(name), reference)(np.zeros(1)) == pytest.approx(level)


@pytest.mark.parametrize("name", [name for name in THRESHOLDS if name not in LOOKS_AHEAD])
@given(cut=st.integers(1, 799))
def test_causal_rules_give_the_same_thresholds_in_pieces(name, cut):
    scores = noise(800, 1) + 8 * (np.arange(800) > 300)
    first, second = (rule(noise(300), name=name, patience=150) for _ in range(2))
    head = first(scores[:cut])
    second.state = first.state
    np.testing.assert_array_equal(np.r_[head, second(scores[cut:])], rule(noise(300), name=name, patience=150)(scores))


@pytest.mark.parametrize("name", [name for name in THRESHOLDS if name not in LOOKS_AHEAD])
def test_rounding_on_constant_scores_raises_no_alert(name):
    assert (rule(np.ones(200), name=name)(np.ones(5)) > 1.01).all()


def test_the_adaptive_threshold_follows_slow_drift():
    scores = noise(30_000, 1) + np.linspace(0, 10, 30_000)
    assert (scores > rule(noise(2000))(scores)).mean() < 0.005
    assert (scores > rule(noise(2000), name="pot")(scores)).mean() > 0.5


def test_a_sustained_fault_stays_flagged_until_it_is_the_new_normal():
    scores = noise(3000, 1) + 10
    alerts = scores > rule(noise(400), name="adaptive", patience=1000)(scores)
    assert alerts[:1000].all() and alerts[1100:].mean() < 0.01


def test_sensitivity_scales_the_margin():
    usual, keen = (rule(noise(2000), sensitivity=one)(np.zeros(1)) - np.median(noise(2000)) for one in (1, 2))
    assert keen == pytest.approx(usual / 2, rel=1e-4)


def test_the_steady_threshold_holds_a_fault_accepts_it_and_is_not_blinded():
    scores = 1 + 0.1 * np.random.default_rng(0).normal(size=6000)
    scores[1000:3000] += 8
    scores[4500:4520] += 4
    alerts = scores > make_rule(ThresholdConfig(), Reference(scores[:1000], np.array(0), np.array(0.1), np.array(1.0)))(
        scores
    )
    assert runs(alerts).tolist() == [[1000, 1850], [4500, 4520]]


def test_a_fading_score_raises_one_alert():
    scores = np.r_[np.linspace(5, 1, 60) + 0.2 * (-1) ** np.arange(60), np.ones(50)]
    reference = Reference(np.ones(500), np.array(0), np.array(0.1), np.array(1.0))
    assert len(runs(scores > make_rule(ThresholdConfig(), reference)(scores))) == 1 < len(runs(scores > 3.4))


@pytest.mark.parametrize("penalised", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_ml4its_ndt_equals_a_brute_force_search(seed, penalised):
    rng = np.random.default_rng(seed)
    scores, best = rng.random(3000), (-np.inf, None)
    scores[rng.choice(3000, 25)] += rng.exponential(2, 25)
    for z in np.arange(2.5, 12, 0.5):
        level = scores.mean() + z * scores.std()
        near = {row + step for row in np.flatnonzero(scores >= level) for step in range(-49, 50)} & set(range(3000))
        rest = scores[scores < level]
        change = (scores.mean() - rest.mean()) / scores.mean() + (scores.std() - rest.std()) / scores.std()
        if 0 < len(near) < 1500:
            best = max(best, (change / (len(near) if penalised else 1), level))
    assert ml4its_ndt(scores, penalised) == pytest.approx(best[1])
    assert ml4its_ndt(np.ones(9), penalised) == 1


def test_the_copied_spot_is_the_mean_of_a_threshold_that_drops_for_good():
    reference = np.random.default_rng(0).exponential(size=200_000)
    scores = np.r_[np.zeros(25), 5, np.zeros(74)]
    assert copied_spot(reference, scores, 1e-5, 0.9) == pytest.approx(0.25 * np.log(1e5) + 0.75 * np.log(10), rel=0.01)
    assert copied_spot(reference, 0 * scores, 1e-5, 0.9) == pytest.approx(np.log(1e5), rel=0.02)
