import numpy as np

from mtad_jax.online.events import of_conditions
from mtad_jax.pipeline.chain import Pipeline
from mtad_jax.pipeline.registry import before_the_model
from tests.pipeline.steps import readings_block, run, settings_with

STEPS = {name: step for name, step in before_the_model(settings_with()).items() if name != "preparation"}
NAMES = ["flow", "level", "setpoint", "errors", "state"]


def healthy(rows, seed):
    rng = np.random.default_rng(seed)
    values = np.c_[rng.normal(size=(rows, 2)), np.arange(rows) // 400 % 2, rng.poisson(0.01, rows)]
    return values, 1.0 * (np.arange(rows)[:, None] % 2), 1.7e9 + 60.0 * np.arange(rows)


def block_of(values, texts, seconds):
    return readings_block(values, seconds, texts).replace(deviation=np.nan_to_num(values[:, None]) / 7)


def found_in(rows, training=None):
    learnt, block = Pipeline(STEPS).fit(block_of(*(training or healthy(3000, 0))))[0], block_of(*rows)
    runs = of_conditions(run(STEPS, learnt, block).conditions, NAMES, block.position, block.usable)
    return [event for _, event in runs]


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
    assert found_in(healthy(20_000, 1)) == []


def test_each_kind_holds_where_it_should():
    found = {":".join([one.kind, *one.channels]): (one.raised, one.end + 1, one.start) for one in found_in(faulty())}
    start, stop, since = found.pop("drift:level")
    assert since < start < 630 and 800 <= stop < 810 and since > 500
    assert found == {
        "stuck:flow": (115, 200, 100),
        "missing:level": (310, 340, 300),
        "new-value:setpoint": (400, 410, 400),
        "new-value:state": (420, 425, 420),
        "silent": (1150, 1151, 1149),
    }


def test_weekends_and_clock_changes_are_no_silence():
    values, texts, _ = healthy(3000, 0)
    workdays = 1.7e9 + 60.0 * np.arange(3000) + 86_400 * (np.arange(3000) // 500)
    assert found_in((values, texts, workdays), (values, texts, workdays)) == []
    spring = np.datetime64("2025-03-30T01", "s").astype(float) + 60.0 * np.arange(200) + 3600 * (np.arange(200) >= 60)
    assert found_in((values[:200], texts[:200], spring)) == []
