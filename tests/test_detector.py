import functools

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mtad_jax import Detector, InputError, models
from mtad_jax.models import registry
from mtad_jax.pipeline.building import model_and_settings
from tests.helpers import QUICK_NETWORK, assert_close, tiny_overrides, waves

TRAIN, TEST = waves(400), waves(300, start=400)
TEST[100:120, 1] += 1.5


@pytest.fixture(scope="module")
def detector():
    return Detector().fit(TRAIN)


def test_it_follows_scikit_learn_and_pyod(detector):
    assert clone(Detector("pca", seed=3)).get_params() == Detector().set_params(model="pca", seed=3).get_params()
    scores, flags = detector.decision_function(TEST), detector.predict(TEST)
    assert scores.shape == flags.shape == (300,) and flags[100:120].all() and not flags[:100].any()
    assert detector.decision_scores_.shape == detector.labels_.shape == (400,) and detector.n_features_in_ == 3
    assert detector.threshold_ == detector.detect(TEST).threshold[0]
    assert_close(make_pipeline(StandardScaler(), Detector()).fit(TRAIN).decision_function(TEST), scores, 1e-3)
    with pytest.raises(InputError, match="isn't fitted"):
        Detector().predict(TEST)


@pytest.mark.parametrize("make", [waves, lambda rows, seed: np.random.default_rng(seed).normal(size=(rows, 3))])
def test_few_healthy_channels_stay_quiet_after_few_training_rows(make):
    healthy = {str(seed): make(1000, seed=seed) for seed in range(6)}
    fitted = Detector().fit({name: rows[:400] for name, rows in healthy.items()})
    assert fitted.predict({name: rows[400:] for name, rows in healthy.items()}).mean() < 0.01


def test_units_do_not_matter(detector):
    def converted(rows):
        return rows * [1e-9, 1e12, 1.8] + [0, 5e12, 32]

    assert_close(Detector().fit(converted(TRAIN)).decision_function(converted(TEST)), detector.detect(TEST).score, 1e-3)


def test_one_absurd_reading_poisons_nothing(detector):
    train, test = TRAIN.copy(), TEST.copy()
    train[200, 1], test[10, 0] = 1e30, -1e300
    flags = Detector().fit(train).predict(TEST)
    assert flags[100:120].all() and not flags[:100].any()
    result, unspoilt = (detector.detect(np.r_[first[:100], waves(300, start=500)]) for first in (test, TEST))
    assert np.isfinite(result.score).all() and result.is_anomaly[10] and result.is_anomaly[150:].mean() < 0.01
    np.testing.assert_array_equal(result.is_anomaly[150:], unspoilt.is_anomaly[150:])
    assert_close(result.score[250:], unspoilt.score[250:], 0.02)


def test_excluded_rows_are_not_learnt():
    spoilt = TRAIN.copy()
    spoilt[150:200] = 7
    assert_close(*(Detector(exclude=[(150, 199)]).fit(rows).decision_function(TEST) for rows in (TRAIN, spoilt)), 0)


def test_few_rows_get_a_smaller_window(caplog):
    assert Detector().fit(TRAIN[:120]).predict(TEST)[100:110].all()
    assert "the window is 30" in caplog.text


def test_events_merge_and_have_a_minimum_duration():
    test = waves(300, start=400)
    test[[50, 60, 200], 2] += 3
    result = Detector("pca").fit(TRAIN).set_params(sensitivity=0.1).detect(test)
    assert result.events()["start"].to_list() == [50, 60, 200]
    (event,) = result.events(min_duration=2, merge_gap=9).to_dicts()
    assert (event["start"], event["end"], event["rows"]) == (50, 60, 11) and sum(event["shares"]) == pytest.approx(1)


def test_a_fleet_of_frames_keeps_its_timestamps(tmp_path):
    def frame(rows, start):
        return pd.DataFrame(rows, pd.date_range(start, periods=len(rows), freq="min", tz="Asia/Tokyo"), list("xyz"))

    Detector("linear").fit({"a": frame(TRAIN, "2024"), "b": frame(TRAIN[:200] * 2, "2024")}).save(tmp_path / "model")
    detector, test = Detector.load(tmp_path / "model"), frame(TEST, "2025")
    result = detector.detect({"b": test * 2, "a": test[::-1]})
    assert result["a"].time.to_list() == list(test.index[::-1]) and len(result.to_pandas()) == 600
    assert_close(result["a"].score[::-1], detector.detect(test, entity="a").score, 0)
    with pytest.raises(InputError, match="unknown entity 'c'"):
        detector.detect(test, entity="c")
    assert np.isnan(detector.detect({"c": test}).score).all()


def test_a_network_streams_with_bounded_state_and_shows_its_attention(tmp_path):
    detector = Detector(QUICK_NETWORK, settings=tiny_overrides(QUICK_NETWORK)).fit(TRAIN)
    result, stream = detector.detect(TEST), detector.stream()
    answers = [stream.update(row) for row in TEST[:110]]
    stream.save(tmp_path / "state")
    answers += map(detector.stream(tmp_path / "state").update, TEST[110:])
    assert_close(np.array([answer["score"] for answer in answers]), result.score, 1e-3)
    assert [answer["is_anomaly"] for answer in answers] == result.is_anomaly.tolist()
    with pytest.raises(InputError, match="another model"):
        Detector("linear").fit(TRAIN).stream(tmp_path / "state")

    before, during = result.attention(100, 119)["time_attention"]
    assert_close(during.sum(1), np.ones(6))
    assert np.abs(during - before).max() > 1e-3


def test_your_own_model_needs_no_registry(tmp_path):
    def own(channels, **fields):
        return models.linear(channels, **fields)._replace(solve=None)

    detector = Detector(own, steps=200).fit(TRAIN)
    detector.save(tmp_path / "model")
    assert detector.predict(TEST)[100] == 1
    assert_close(Detector.load(tmp_path / "model", own).detect(TEST).score, detector.detect(TEST).score, 1e-6)
    with pytest.raises(InputError, match="your own Model"):
        Detector.load(tmp_path / "model")


def test_a_built_in_factory_is_its_name(detector, tmp_path):
    by_factory = Detector(models.auto).fit(TRAIN)
    by_factory.save(tmp_path / "model")
    assert by_factory.detect(TEST) == detector.detect(TEST) == Detector.load(tmp_path / "model").detect(TEST)


@pytest.mark.parametrize("preset", ["fast", "paper"])
@pytest.mark.parametrize("name", registry.NAMES)
def test_every_way_to_a_built_in_model_gets_its_recipe(name, preset):
    def settings(model, **overrides):
        return model_and_settings(model, 3, [5000], preset, 1, overrides)[1]

    factory, by_name = getattr(models, name.replace("-", "_")), settings(name)
    assert settings(factory) == by_name
    assert settings(functools.partial(factory, window=8)) == settings(name, **{"model.window": 8})
    assert settings(factory(**vars(by_name.model))).flat() == by_name.flat()


def test_results_compare_by_value(detector):
    result, changed = detector.detect(TEST), TEST + (np.arange(300) == 299)[:, None]
    assert result == result and result == detector.detect(TEST.copy()) and result in result.values()
    assert result != detector.detect(changed) and result != detector.detect(TEST[:-1]) and result != dict(result)
    assert result != detector.detect(pd.DataFrame(TEST, pd.date_range("2024", periods=300), list(result.channels)))


def test_training_labels_follow_the_parameters():
    noise = np.random.default_rng(0).standard_t(3, (400, 3))
    detector, usual = Detector("pca", sensitivity=50).fit(noise), Detector("pca").fit(noise)
    seen = set()
    for params in ({}, {"sensitivity": 3}, {"threshold": "quantile"}, {"sensitivity": None, "threshold": None}):
        np.testing.assert_array_equal(detector.set_params(**params).labels_, detector.predict(noise))
        np.testing.assert_array_equal(detector.decision_scores_, detector.decision_function(noise))
        seen.add(detector.labels_.sum())
    assert len(seen) >= 3 and detector.threshold_ == usual.threshold_
