import functools
import pickle

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score

from mtad_jax import Detector
from mtad_jax.tuning.examples import Part
from mtad_jax.tuning.logistic import ridge_logistic
from mtad_jax.tuning.validation import CUTS, Judge, counts_by_cut
from tests.everyday import pair
from tests.helpers import assert_close

TRAINING, LABELLED = 2000, 5000


@functools.cache
def site(model="auto"):
    """Bursts of flow are harmless, and spells of heat are real. A fall in flow comes only after the labels."""
    frame, kind = pair(np.random.default_rng(0), 6400), np.zeros(6400, int)
    for number, start in enumerate(range(TRAINING + 100, 6100, 190)):
        kind[start : start + 12] = 1 + number % 2
    kind[6300:6320] = 3
    frame["flow"] += 15 * (kind == 1) - 25 * (kind == 3)
    frame["heat"] += 4 * (kind == 2)
    return frame, kind, pickle.dumps(Detector(model).fit(frame[:TRAINING]))


def tuned(labels=None, model="auto"):
    frame, kind, detector = site(model)
    return pickle.loads(detector).tune(
        frame[TRAINING:LABELLED], (kind == 2)[TRAINING:LABELLED] if labels is None else labels
    )


def shares_flagged(detector, **options):
    frame, kind, _ = site()
    flags = detector.detect(frame[LABELLED:], **options).is_anomaly
    return [flags[kind[LABELLED:] == number].mean() for number in range(4)]


def test_newtons_method_finds_what_scikit_learn_does():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(500), rng.normal(size=(500, 4))])
    is_real = design @ [-1, 2, -1, 0, 0.5] + rng.logistic(size=500) > 0
    peer = LogisticRegression(C=1 / (500 * 0.01), tol=1e-10).fit(design[:, 1:], is_real)
    found = ridge_logistic(design, is_real, np.r_[0, [0.01] * 4], np.zeros(5))
    assert_close(found, np.r_[peer.intercept_, peer.coef_[0]], 0.03)


def test_the_figures_at_each_cut_are_those_of_its_flags():
    rng = np.random.default_rng(0)
    parts = [Part(entity, None, rng.random(200) < 0.3, np.ones(200, bool)) for entity in (0, 1, 0)]
    logits = [rng.normal(3 * part.is_real - 1, 2)[None] for part in parts]
    f1, normal_flagged, _ = Judge(parts).figures(np.stack([*map(counts_by_cut, parts, logits)], 2), np.ones(3))
    for index in (5, 24, 30):
        entities = [
            (np.concatenate([parts[n].is_real for n in own]), np.concatenate([logits[n][0] > CUTS[index] for n in own]))
            for own in ((0, 2), (1,))
        ]
        assert f1[0, index] == pytest.approx(np.mean([f1_score(*entity) for entity in entities]))
        assert normal_flagged[0, index] == pytest.approx(np.mean([flags[~real].mean() for real, flags in entities]))


@pytest.mark.parametrize("model", ["auto", "pca"])
def test_only_what_was_real_alerts_and_so_does_a_new_kind(model):
    assert shares_flagged(pickle.loads(site(model)[2]))[1] > 0.9
    for hindsight in (False, True):
        quiet, bursts, spells, new = shares_flagged(detector := tuned(model=model), hindsight=hindsight)
        assert quiet < 0.01 * (1 + hindsight) and bursts < 0.1 and spells > 0.8 and new == 1
    outcome = detector.tuning_
    assert outcome.kept and outcome.after.found == outcome.real_events == 8
    assert outcome.before.false_alerts >= 8 > 2 * outcome.after.false_alerts and "found 8 of 8 real" in str(outcome)


def test_verdicts_on_past_events_are_enough():
    frame, _, detector = site()
    events = pickle.loads(detector).detect(frame[TRAINING:LABELLED]).events()
    verdicts = [
        (start, end, "real" if names[0] == "heat" else "harmless")
        for start, end, names in events.select("start", "end", "channels").rows()
    ]
    quiet, bursts, spells, new = shares_flagged(tuned(verdicts))
    assert quiet < 0.01 and bursts < 0.1 and spells > 0.8 and new == 1


def test_a_harmless_kind_that_is_far_larger_still_alerts():
    frame = site()[0][LABELLED:].copy()
    frame.loc[6200:6209, "flow"] += 200
    assert tuned().detect(frame).is_anomaly[1200:1210].all()


@pytest.mark.parametrize("mistake", ["none real", "two events", "shuffled", "shifted"])
def test_it_declines_and_changes_nothing(mistake):
    frame, kind, untuned = site()
    real = (kind == 2)[TRAINING:LABELLED]
    labels = {
        "none real": np.zeros(len(real)),
        "two events": real & (np.arange(len(real)) < 800),
        "shuffled": np.random.default_rng(0).permutation(real),
        "shifted": np.roll(real, 70),
    }
    detector = tuned(labels[mistake])
    assert not detector.tuning_.kept and "Nothing is changed" in str(detector.tuning_)
    assert detector.detect(frame[LABELLED:]) == pickle.loads(untuned).detect(frame[LABELLED:])


def test_labels_that_are_a_tenth_wrong_do_no_harm():
    frame, kind, untuned = site()
    wrong = (kind == 2)[TRAINING:LABELLED] ^ (np.random.default_rng(0).random(LABELLED - TRAINING) < 0.1)
    before, after = (
        f1_score(kind[LABELLED:] >= 2, one.predict(frame[LABELLED:])) for one in (pickle.loads(untuned), tuned(wrong))
    )
    assert after >= before


def test_a_tuning_is_saved_streams_outlives_a_refit_and_obeys_the_other_settings(tmp_path):
    frame, _, untuned = site()
    pickle.loads(untuned).detect(frame[LABELLED:5300], state=tmp_path / "state")
    tuned().save(tmp_path / "model")
    detector = Detector.load(tmp_path / "model")
    result, stream = detector.detect(frame[LABELLED:]), detector.stream()
    assert result == tuned().detect(frame[LABELLED:]) and detector.tuning_ == tuned().tuning_
    assert "from labels with 8 real events" in detector.describe()
    assert_close(
        np.concatenate([stream.update_many(frame[n : n + 70])["score"] for n in range(LABELLED, 6400, 70)]),
        result.score,
        2e-3,
    )
    assert_close(result.contribution.sum(1), result.score)
    assert len(detector.detect(frame[LABELLED:], state=tmp_path / "state").score) == 1100
    flagged = [
        detector.set_params(sensitivity=level).detect(frame[LABELLED:]).is_anomaly.sum() for level in (0.3, 1, 4)
    ]
    assert flagged[0] < flagged[1] < flagged[2]
    assert shares_flagged(detector.set_params(sensitivity=1, direction="down"))[1:] == [0, 0, 1]
    _, bursts, spells, _ = shares_flagged(detector.set_params(direction=None).refit(frame[100:TRAINING]))
    assert bursts < 0.1 and spells > 0.8
