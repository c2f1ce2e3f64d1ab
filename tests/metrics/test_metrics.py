import itertools
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as sk

from mtad_jax import InputError
from mtad_jax.metrics import Labels, Scored, evaluate, evaluate_fleet
from mtad_jax.metrics.root_cause import Cause, rank_quality
from tests.helpers import ROOT

REFERENCE = [json.loads(line) for line in (ROOT / "tests/fixtures/metrics.jsonl").read_text().splitlines()]


def mask(length, *events):
    return np.array([any(start <= row < stop for start, stop in events) for row in range(length)])


def example(seed):
    rng = np.random.default_rng(seed)
    truth = mask(120, *((start, start + rng.integers(1, 12)) for start in rng.integers(0, 115, 3)))
    score = (rng.random(120) + 0.3 * truth).round(1)  # with ties
    return Labels(truth), Scored(score, score > 0.8)


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["name"])
def test_metrics_match_the_reference(case):
    score, labels = np.array(case["scores"]), Labels(mask(case["length"], *case["events_half_open"]))
    found = evaluate(labels, Scored(score, score > case["threshold"]), buffer=case["vus_max_buffer"])
    assert {name: found[name] for name in case["expected"]} == pytest.approx(case["expected"], abs=1e-6)


@given(st.integers(0, 10_000))
def test_metrics_equal_scikit_learns_and_brute_force(seed):
    labels, scored = example(seed)
    truth, score, alerts, found = labels.is_anomaly, scored.score, scored.is_anomaly, evaluate(labels, scored, 4)
    event = np.cumsum(np.diff(truth, prepend=False))

    def f1(flags, adjust=False):
        flags = flags | (truth & np.isin(event, event[flags & truth])) if adjust else flags
        return 2 * (flags & truth).sum() / (flags.sum() + truth.sum())

    expected = {
        "auc_pr": sk.average_precision_score(truth, score),
        "auc_roc": sk.roc_auc_score(truth, score),
        "precision": sk.precision_score(truth, alerts),
        "recall": sk.recall_score(truth, alerts),
        "f1": sk.f1_score(truth, alerts),
        "fpr": alerts[~truth].mean(),
        "pa_f1": f1(alerts, adjust=True),
        "oracle_f1": max(f1(score >= level) for level in set(score)),
        "oracle_pa_f1": max(f1(score >= level, adjust=True) for level in set(score)),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@given(st.integers(0, 10_000))
def test_the_pooled_oracle_is_the_best_pair_of_thresholds(seed):
    labels, scored = zip(example(seed), example(seed + 1), strict=True)
    truth = np.concatenate([one.is_anomaly for one in labels])
    options = ([one.score >= level for level in {*one.score, np.inf}] for one in scored)
    alerts = np.array([np.concatenate(pair) for pair in itertools.product(*options)])
    expected = (2 * (alerts & truth).sum(1) / (alerts.sum(1) + truth.sum())).max()
    found = evaluate_fleet(dict(enumerate(labels)), dict(enumerate(scored)), buffer=0)
    assert found["pooled"]["oracle_f1"] == pytest.approx(expected)


def test_event_metrics_by_hand():
    truth, alerts = mask(200, (10, 20), (50, 80), (120, 130)), mask(200, (12, 13), (70, 90), (150, 155), (160, 161))
    found = evaluate(Labels(truth), Scored(alerts * 1.0, alerts), delay=5)
    assert (found["event_recall"], found["detection_delay"], found["false_alerts_per_1000"]) == (2 / 3, 11, 10)
    assert found["delay_pa_f1"] == pytest.approx(2 * 10 / (50 + 10 + 16))


def test_a_series_without_anomalies_is_undefined_and_left_out_of_means():
    labels, scored = example(0)
    fleet = evaluate_fleet({"calm": Labels(np.zeros(120)), "busy": labels}, {"calm": scored, "busy": scored})
    defined = {name for name, value in fleet["entities"]["calm"].items() if value is not None}
    assert defined == {"fpr", "false_alerts_per_1000", "anomaly_rate"}
    assert fleet["mean"]["auc_pr"] == fleet["entities"]["busy"]["auc_pr"]
    assert fleet["pooled"]["f1"] == sk.f1_score(np.r_[np.zeros(120), labels.is_anomaly], np.tile(scored.is_anomaly, 2))


def test_pooled_events_do_not_join_across_entities():
    labels = {"a": Labels(mask(10, (7, 10))), "b": Labels(mask(10, (0, 3)))}
    scored = {"a": Scored(np.arange(10.0), mask(10, (9, 10))), "b": Scored(np.arange(10.0), mask(10))}
    assert evaluate_fleet(labels, scored)["pooled"]["pa_recall"] == 0.5


def test_root_cause_ranking():
    contribution = np.array([0.1, 0.9, 0.5, 0.7, 0.0, 0.3, 0.2])
    ndcg = sk.ndcg_score([[0, 1, 1, 0, 0, 0, 0]], [contribution], k=5)
    assert rank_quality(contribution, (1, 2)) == pytest.approx((0.5, 1, ndcg))
    labels = Labels(mask(20, (3, 6), (12, 15)), [Cause(4, 8, (1, 2))])
    found = evaluate(labels, Scored(np.zeros(20), mask(20), np.tile(contribution, (20, 1))))
    assert (found["hit_rate_100"], found["hit_rate_150"]) == (0.5, 1)


def test_mismatched_lengths_are_named():
    with pytest.raises(InputError, match="3 labels for 120 scores"):
        evaluate(Labels(np.zeros(3)), example(0)[1])


def test_joined_entities_share_their_best_threshold():
    labels = dict.fromkeys("ab", Labels(np.array([0, 1])))
    scored = {name: Scored(np.array([low, low + 1.0]), np.zeros(2)) for name, low in (("a", 0), ("b", 5))}
    best = [evaluate_fleet(labels, scored, joined=joined)["pooled"]["oracle_f1"] for joined in (False, True)]
    assert best == [1, pytest.approx(0.8)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([1, -1, -1, 1], "scikit-learn's, pass (labels|flags) == -1"),
        ([0, 1, -1, 0], "and hold -1.0"),
        ([0.1, 0.9, 0.8, 0.1], "and hold 0.1, 0.8, 0.9"),
        ([0, 1, np.nan, 0], "and hold nan"),
        (["normal", "attack", "attack", "normal"], "must be numbers"),
        (np.eye(4), "one value for each row"),
    ],
)
def test_what_is_no_flag_is_refused_by_name(flags, message):
    truth = np.array([0, 1, 1, 0])
    for labels, alerts in ((flags, truth), (truth, flags)):
        with pytest.raises(InputError, match=message):
            evaluate(Labels(labels), Scored(truth, alerts))


@pytest.mark.parametrize("flags", [[0, 1, 1, 0], [0.0, 2.0, 1.0, 0.0], [[0], [1], [1], [0]], list("0110")])
def test_perfect_flags_are_perfect_in_any_form(flags):
    assert evaluate(Labels(flags), Scored(np.array([0, 1, 1, 0]), flags))["precision"] == 1
    assert evaluate(Labels(flags), Scored(np.array([0, 1, 1, 0]), flags))["anomaly_rate"] == 0.5


def event_f1_row_by_row(truth, flags):
    def groups(mask, gap):
        rows = np.flatnonzero(mask)
        return [
            range(own[0], own[-1] + 1) for own in np.split(rows, np.flatnonzero(np.diff(rows) > gap) + 1) if len(own)
        ]

    events, alerts = [set(range(own[0], own[-1] + 6)) for own in groups(truth, 1)], groups(flags, 11)
    found = sum(any(event & set(alert) for alert in alerts) for event in events)
    false = sum(not any(event & set(alert) for event in events) for alert in alerts)
    if not found:
        return 0
    precision, recall = found / (found + false) * np.mean(~flags[~truth]), found / len(events)
    return 2 * precision * recall / (precision + recall)


@given(st.integers(0, 10_000), st.sampled_from([0, 0.02, 0.1, 1]))
def test_event_f1_follows_its_definition(seed, rate):
    rng = np.random.default_rng(seed)
    truth = mask(300, *((start, start + rng.integers(1, 12)) for start in rng.integers(0, 295, 4)))
    flags = rng.random(300) < rate
    assert evaluate(truth, rng.random(300), flags)["event_f1"] == pytest.approx(event_f1_row_by_row(truth, flags))


def test_plain_arrays_and_frames_give_the_same():
    rng = np.random.default_rng(0)
    truth, score = mask(100, (20, 30), (70, 72)), rng.random(100)
    flags = score > 0.8
    expected = evaluate(Labels(truth), Scored(score, flags))
    for library in (pd, pl):
        table = library.DataFrame({"label": truth, "score": score, "is_anomaly": flags})
        assert evaluate(table["label"], table["score"], table["is_anomaly"]) == evaluate(table, table) == expected
        assert evaluate(library.DataFrame({"y": truth}), score=list(score), flags=flags) == expected
        with pytest.raises(InputError, match="have the columns a, b"):
            evaluate(truth, library.DataFrame({"a": score, "b": score}))
    bare = evaluate(truth, score)
    assert bare["auc_pr"] == pytest.approx(sk.average_precision_score(truth, score)) and list(bare) == list(expected)
    assert bare["oracle_f1"] == expected["oracle_f1"] and bare["f1"] is bare["fpr"] is bare["event_f1"] is None


def test_a_fleets_interleaved_rows_are_judged_by_entity():
    rng = np.random.default_rng(0)
    truth, score = np.column_stack([mask(50, (5, 9)), mask(50, (30, 40))]), rng.random((50, 2))
    alerts = pl.DataFrame({"entity": ["a", "b"] * 50, "score": score.ravel(), "is_anomaly": score.ravel() > 0.8})
    alone = [evaluate(truth[:, at], score[:, at], score[:, at] > 0.8)["event_f1"] for at in range(2)]
    assert evaluate(truth.ravel(), alerts)["event_f1"] == pytest.approx(np.mean(alone))
