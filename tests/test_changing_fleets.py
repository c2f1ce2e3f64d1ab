"""Fleets whose entities come, go and change: shared models and refits."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from mtad_jax import Detector, InputError
from tests.everyday import TRAINING, pair, streamed, table, times, wave
from tests.helpers import ROOT, assert_close


def pod(rng, first, rows):
    at = times(first + rows, "10min")[first:]
    requests = rng.poisson(300 * wave(at)).cumsum() + rng.integers(10**6)
    return table(at + pd.Timedelta(seconds=int(rng.integers(200))), requests=requests, latency=rng.normal(80, 2, rows))


def test_a_shared_model_scores_a_new_entity_from_its_first_row(rng, tmp_path):
    Detector(share=True).fit({f"pod-{n}": pod(rng, 60 * n, 400) for n in range(8)}).save(tmp_path / "model")
    detector, new = Detector.load(tmp_path / "model"), {"a": pod(rng, 900, 200), "b": pod(rng, 950, 60)}
    assert "daily in requests" in detector.describe() and "Counters     requests" in detector.describe()
    new["a"].loc[3:8, "latency"] += 30
    result = detector.detect(new)
    assert result["a"].is_anomaly[3:9].all() and result.is_anomaly.sum() <= 10 and not len(result.conditions())
    first = detector.detect({name: frame[:50] for name, frame in new.items()}, state=tmp_path / "state")
    rest = detector.detect(new, state=tmp_path / "state")
    assert_close(np.r_[first["a"].score, rest["a"].score], result["a"].score, 1e-3)
    assert_close(streamed(detector.stream(), new["b"].assign(entity="other")), result["b"].score, 1e-3)


def test_a_shared_stream_forgets_the_entities_that_have_left(rng):
    detector = Detector(share=True).fit({name: pair(rng, TRAINING // 2) for name in "ab"})
    stream, row = detector.stream(), pair(rng, 100)
    for day in range(12):
        stream.update_many(
            row.assign(time=row.time[0] + pd.Timedelta(days=2 * day), entity=[*range(day * 100, day * 100 + 100)])
        )
    assert len(stream.heard()) <= 600 and "1199" in stream.heard()


def test_refit_keeps_the_others_and_a_state_goes_on(rng, tmp_path):
    hosts, state = {name: pair(rng, 4400) for name in "abc"}, tmp_path / "state"
    hosts["b"].loc[TRAINING:, "heat"] += 30

    def rows(names, start, stop):
        return {name: hosts[name][start:stop] for name in names}

    detector = Detector(direction="up", patience="never").fit(rows("ab", 0, TRAINING))
    whole = detector.detect(rows("ab", TRAINING, 4400))
    detector.detect(rows("ab", TRAINING, 4100), state=state)
    detector.refit(rows("b", TRAINING, 4000)).refit(hosts["c"][TRAINING:4000], entity="c").save(tmp_path / "model")
    later = Detector.load(tmp_path / "model").detect(rows("abc", 4000, 4400), state=state)
    assert [len(later[name].score) for name in "abc"] == [300, 300, 400]
    assert_close(later["a"].score, whole["a"].score[-300:], 1e-3)
    assert whole["b"].is_anomaly.all() and not later.is_anomaly.any()
    with pytest.raises(InputError, match="another model"):
        Detector().fit(rows("ab", 400, 2400)).stream(state)
    with pytest.raises(InputError, match="training rows"):
        detector.refit(rows("a", 0, 20))
    assert_close(detector.detect(rows("a", TRAINING, 4400)).score, whole["a"].score)


def test_a_new_entity_at_another_members_level_starts_quietly(rng):
    def member(level, rows):
        return pair(rng, rows).assign(heat=rng.normal(level, 0.4, rows))

    detector = Detector(share=True).fit({str(level): member(level, 1200) for level in (30, 40, 50, 60)})
    assert not detector.detect({"new": member(40, 100)}).is_anomaly.any()


def test_an_entity_can_be_added_to_a_fleet_of_format_1(rng):
    detector = Detector.load(ROOT / "tests/fixtures/format-1/linear")
    detector.layout_ = dataclasses.replace(detector.layout_, fleet=True)
    rows = rng.normal(size=(400, len(detector.fleet_.channels)))
    before = detector.detect({"series": rows})
    after = detector.refit({"new": rows}).detect({"series": rows, "new": rows})
    assert_close(after["series"].score, before.score)
    assert after["new"].is_anomaly.mean() < 0.05
