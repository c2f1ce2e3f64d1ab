import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mtad_jax.conditions.interface import Sight
from mtad_jax.conditions.watch import Watch, joined, labels_by_row, learn_conditions

NAMES = ["flow", "level", "setpoint", "errors", "state"]


def healthy(rows, seed):
    rng = np.random.default_rng(seed)
    values = np.c_[rng.normal(size=(rows, 2)), np.arange(rows) // 400 % 2, rng.poisson(0.01, rows)]
    return values, 1.0 * (np.arange(rows)[:, None] % 2), 1.7e9 + 60.0 * np.arange(rows)


def sight(values, texts, seconds):
    return Sight(values, np.nan_to_num(values) / 7, texts, seconds)


LEARNT = learn_conditions(sight(*healthy(3000, 0)))


def faulty():
    values, texts, seconds = healthy(1200, 1)
    values[100:200, 0], values[150, 0], values[300:340, 1], values[400:410, 2], texts[420:425] = (
        0.25,
        np.nan,
        np.nan,
        7,
        9,
    )
    values[500:800, 1] += np.linspace(0, 30, 300)
    values[900:1100, 0] += 30  # a jump is no drift
    seconds[1150:] += 3600
    return values, texts, seconds


def test_healthy_rows_have_no_condition_though_some_channels_rest():
    assert Watch(LEARNT)(sight(*healthy(20_000, 1))) == []


def test_each_kind_holds_where_it_should():
    found = {one.label(NAMES): one[2:] for one in Watch(LEARNT)(sight(*faulty()))}
    start, stop, since = found.pop("drift:level")
    assert since < start < 630 and 800 <= stop < 810 and since > 500
    assert found == {
        "stuck:flow": (115, 200, 100),
        "missing:level": (310, 340, 300),
        "new-value:setpoint": (400, 410, 400),
        "new-value:state": (420, 425, 420),
        "silent": (1150, 1151, 1149),
    }


@given(st.lists(st.integers(1, 1199), unique=True, max_size=6))
def test_pieces_give_what_one_pass_does(cuts):
    edges, watch = [0, *sorted(cuts)], Watch(LEARNT)
    pieces = zip(edges, *(np.split(part, edges[1:]) for part in faulty()), strict=True)
    found = joined(one for first, *piece in pieces for one in watch(sight(*piece), first))
    assert labels_by_row(found, NAMES, 1200) == labels_by_row(joined(Watch(LEARNT)(sight(*faulty()))), NAMES, 1200)


def test_weekends_and_clock_changes_are_no_silence():
    values, texts, _ = healthy(3000, 0)
    workdays = 1.7e9 + 60.0 * np.arange(3000) + 86_400 * (np.arange(3000) // 500)
    assert Watch(learn_conditions(sight(values, texts, workdays)))(sight(values, texts, workdays)) == []
    spring = np.datetime64("2025-03-30T01", "s").astype(float) + 60.0 * np.arange(200) + 3600 * (np.arange(200) >= 60)
    assert Watch(LEARNT)(sight(values[:200], texts[:200], spring)) == []
