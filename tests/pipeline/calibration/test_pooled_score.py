"""The calibration's steps against the formulas in docs/pooled-steps.md, and the scales that they rest on."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtad_jax import Detector, InputError
from mtad_jax.models import View, registry
from mtad_jax.pipeline import robust
from mtad_jax.pipeline.calibration import evidence
from mtad_jax.pipeline.calibration.standardising import LEVEL
from mtad_jax.pipeline.chain import Pipeline
from mtad_jax.pipeline.step import Block
from mtad_jax.settings import Constants
from tests.helpers import assert_close, waves
from tests.pipeline.steps import run, settings_with

SMALL = {"model.window": 12, "model.memories": 32, "scoring.stages": "pooled"}


@given(st.lists(st.floats(-9, 9) | st.just(np.nan), min_size=1, max_size=12), st.floats(0, 1))
def test_quantiles_pass_over_gaps(values, level):
    np.testing.assert_allclose(robust.quantiles(np.array(values), level), pd.Series(values).quantile(level), atol=1e-9)


def test_a_spread_is_a_normal_laws_deviation_and_allows_for_bursts():
    noise = 3 * np.random.default_rng(0).normal(size=(4000, 1))
    assert_close(np.r_[robust.spread(noise, 0.005), robust.core_deviation(noise)], np.array([3.0, 3]), 0.05)
    noise[::100] = 40
    assert robust.spread(noise, 0.005) > 2 * noise.std()


def test_each_fifth_is_standardised_by_the_others():
    values = np.random.default_rng(0).normal(size=(100, 2))
    others = values[20:] - values[20:].mean(0)
    expected = (values[:20] - values[20:].mean(0)) / (robust.spread(others, 0.005) + 0.1)
    assert_close(robust.standardised(values, 0.005, 0.1)[2][:20], expected)


def test_the_evidence_follows_its_formula():
    auto, rng = Constants(), np.random.default_rng(0)
    held_out, new = rng.normal(size=(2, 400, 1, 2, 3)).astype(np.float32)
    new[200:205, 0, :, 1] = 50

    def block(residual):
        return Block(np.zeros(1, int), residual=residual, views=(LEVEL, View("own")), known=np.ones((400, 1, 3), bool))

    def pooled(z, most=np.inf):
        return np.sqrt((np.log1p((np.minimum(abs(z[:, 0]), most) / auto.knee) ** 2) ** 2).mean(-1))

    def total(z):
        usual, bounded = pooled(held_out, auto.wild).mean(0), pooled(z, auto.wild)
        excess = pd.DataFrame(np.vstack([[0, 0], bounded - usual]))
        slow, quick = (excess.ewm(span=span, adjust=False).mean().to_numpy()[1:] for span in (24, 4))
        means = np.c_[quick[:, 0], np.minimum(slow, auto.release * quick.clip(0))[:, 1]]
        return (usual + means + pooled(z) - bounded) @ [auto.level_weight + auto.relation_weight, auto.forecast_weight]

    usual, high, reach = np.quantile(total(held_out), [0.5, 0.9, 0.99])
    margin = (auto.restlessness * (reach - usual) + auto.margin / 3**auto.margin_power) * np.sqrt(1 + 48 / 400)
    steps = {"evidence": evidence.make_step(settings_with())}
    parts = run(steps, Pipeline(steps).fit(block(held_out))[0], block(new)).parts
    assert_close(sum(parts.values())[:, 0], total(new) / (high + margin))


def test_the_threshold_stands_at_one():
    detector, rows = Detector(settings=SMALL).fit(waves(400)), waves(1500, start=400) + np.array([9, 0, 0])
    assert_close(detector.detect(rows).threshold, np.ones(1500), 1e-6)
    usual = np.median(detector.fleet_.reference("series").scores)
    assert detector.set_params(sensitivity=2).threshold_ == pytest.approx(usual + (1 - usual) / 2)


@pytest.mark.parametrize("given", [{"auto.wild": 6}, {"scoring.stages": "pooled"}])
def test_a_constant_brings_the_pooled_steps_and_they_bring_their_threshold(given):
    settings = registry.settings_for("auto", 3, overrides=given)
    assert (settings.scoring.stages, settings.threshold.name) == ("pooled", "fixed")
    assert registry.settings_for("gtad", 3, overrides=given | {"threshold.name": "pot"}).threshold.name == "pot"


def test_a_bad_constant_is_named():
    with pytest.raises(InputError, match=r"auto\.gain is a share"):
        registry.settings_for("auto", 3, overrides={"auto.gain": 2})
