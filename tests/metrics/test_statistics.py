import itertools

import numpy as np
import pytest
from scipy import stats

from mtad_jax.metrics import statistics
from mtad_jax.metrics.statistics import differences, mean_of, paired_difference

RNG = np.random.default_rng(0)


def test_one_seed_gives_scipys_paired_t_test_and_interval():
    first, second = RNG.random((2, 1, 9))
    expected, found = stats.ttest_rel(first[0], second[0]), paired_difference(first, second)
    assert (found.p_value, *found.interval()) == pytest.approx((expected.pvalue, *expected.confidence_interval()))
    assert mean_of(first).interval(0.1) == pytest.approx(stats.ttest_1samp(first[0], 0).confidence_interval(0.9))


def test_one_entity_gives_welchs_test_over_seeds():
    first, second = RNG.random((5, 1)), 3 * RNG.random((3, 1))
    expected, found = stats.ttest_ind(first[:, 0], second[:, 0], equal_var=False), paired_difference(first, second)
    assert (found.p_value, *found.interval()) == pytest.approx((expected.pvalue, *expected.confidence_interval()))
    assert mean_of(first[:1]).interval() is None and paired_difference(first, second[:1]).p_value is None


def test_holm_is_closed_testing_with_bonferroni():
    p_values = RNG.random(6) ** 3
    subsets = [list(own) for size in range(1, 7) for own in itertools.combinations(range(6), size)]
    expected = [max(min(len(own) * p_values[own].min(), 1) for own in subsets if at in own) for at in range(6)]
    np.testing.assert_allclose(statistics.holm(p_values), expected)


def test_ranks_give_scipys_friedman_statistic():
    values = RNG.random((4, 1, 10))
    ranks = np.array(list(statistics.mean_ranks(dict(zip("abcd", values, strict=True))).values()))
    assert 12 * 10 / 20 * ((ranks - 2.5) ** 2).sum() == pytest.approx(stats.friedmanchisquare(*values[:, 0]).statistic)
    assert statistics.mean_ranks({"high": np.ones((1, 2)), "low": np.zeros((1, 2))}) == {"high": 1, "low": 2}


def one_model(rng, skill, seeds, luck):
    """Entities differ in skill and in noise, with heavy tails. `luck` is what a seed does to them all."""
    noise = rng.standard_t(3, (seeds, len(skill))) * 0.05 * skill
    return skill + noise + rng.normal(0, luck, (seeds, 1))


@pytest.mark.parametrize(
    ("runs", "seeds", "entities", "luck"), [(2, 1, 19, 0), (2, 3, 19, 0), (5, 1, 4, 0), (4, 3, 19, 0.02), (2, 3, 1, 0)]
)
def test_runs_of_one_model_are_called_different_no_more_often_than_the_level(runs, seeds, entities, luck):
    rng, trials, called = np.random.default_rng(1), 1000, 0
    for _ in range(trials):
        skill = rng.beta(2, 2, entities)
        found = differences({str(run): one_model(rng, skill, seeds, luck) for run in range(runs)})
        called += any(one.is_significant() for one in found)
    assert called <= stats.binom.ppf(0.99, trials, statistics.LEVEL)


def test_a_real_difference_is_found():
    rng = np.random.default_rng(2)
    pairs = ([one_model(rng, skill, 3, 0) for _ in "ab"] for skill in rng.beta(2, 2, (200, 19)))
    assert np.mean([paired_difference(first + 0.05, second).p_value < 0.05 for first, second in pairs]) > 0.9


@pytest.mark.parametrize(("seeds", "entities", "luck"), [(3, 19, 0), (3, 19, 0.1), (3, 3, 0.02), (5, 1, 0.1)])
def test_intervals_cover_the_true_mean(seeds, entities, luck):
    rng = np.random.default_rng(3)
    skills = rng.beta(2, 2, (1000, entities)) if entities > 1 else np.full((1000, 1), 0.5)
    intervals = [mean_of(one_model(rng, skill, seeds, luck)).interval() for skill in skills]
    assert 0.92 < np.mean([low < 0.5 < high for low, high in intervals]) < 0.98


def test_identical_runs_tie_and_bars_join_only_what_ties():
    base = RNG.random((1, 12))
    wobble = np.resize([0.1, -0.1], (1, 12))
    runs = {"top": base + 1, "a": base + 0.02, "b": base + wobble + 0.01, "c": base, "twin": base}
    found = differences(runs)
    assert [one.p_holm for one in found if (one.first, one.second) == ("c", "twin")] == [1]
    assert statistics.cliques(list(runs), found) == [(1, 2), (2, 4)]
