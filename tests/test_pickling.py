"""Fitted objects travel to joblib's, Dask's and MLflow's processes."""

import copy
import pickle

import joblib
import numpy as np
import pytest

from mtad_jax import Detector, models
from mtad_jax.models import registry
from tests.helpers import QUICK_NETWORK, tiny_model, tiny_overrides, waves

TRAIN, TEST = waves(400), waves(300, start=400)
TEST[100:120, 1] += 1.5


def travelled(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Detector(sensitivity=2),
        lambda: Detector(QUICK_NETWORK, settings=tiny_overrides(QUICK_NETWORK)),
        lambda: Detector(lambda channels, **fields: models.linear(channels, **fields)),
        lambda: Detector(models.pca(3)),
    ],
    ids=["auto", "network", "own factory", "own Model"],
)
def test_a_detector_its_result_and_its_stream_survive(make):
    detector = make().fit(TRAIN)
    result, stream = detector.detect(TEST), detector.stream()
    for twin in (travelled(detector), copy.deepcopy(detector), copy.copy(detector)):
        assert twin.detect(TEST) == result and (twin.labels_ == detector.labels_).all()
    assert travelled(result) == result and travelled(result).events().equals(result.events())
    stream.update_many(TEST[:110])
    assert travelled(stream).update_many(TEST[110:]).equals(stream.update_many(TEST[110:]))


def test_every_built_in_model_can_be_given_as_a_model():
    for name in registry.NAMES:
        assert travelled(Detector(tiny_model(name))).model.config == tiny_model(name).config


@pytest.mark.slow
def test_joblib_fits_and_scores_in_other_processes():
    def fit_and_score(fitted):
        return fitted.decision_function(TEST), Detector("pca").fit(TRAIN)

    here = Detector("pca").fit(TRAIN)
    ((scores, there),) = joblib.Parallel(2)([joblib.delayed(fit_and_score)(here)])
    np.testing.assert_allclose([scores, there.decision_function(TEST)], [here.decision_function(TEST)] * 2, rtol=1e-4)
