import numpy as np
import pytest

from mtad_jax.legacy.preprocessing.preparation import Preprocessing, make_step
from mtad_jax.legacy.preprocessing.seasons import Season
from mtad_jax.pipeline.preprocessing.scaling import Scaler
from mtad_jax.pipeline.step import Block
from mtad_jax.support.trees import to_arrays
from tests.helpers import assert_close
from tests.pipeline.steps import readings_block, run, settings_with

CHANNELS, ENTITIES, ROWS, START, STEP = 5, 12, 60, 1_760_000_000.0, 3600.0


def random_params(rng):
    """Of any width, length, interval and clock, with steps in the profile. Some have no season."""
    channels, timed = np.sort(rng.permutation(CHANNELS)[: rng.integers(1, CHANNELS + 1)]), rng.random() < 0.7
    slot = rng.choice([60.0, 300.0, 900.0, 3600.0]) if timed else 1.0
    steps = rng.normal(0, 5, (rng.integers(3, 30), len(channels)))
    profile, noise = np.repeat(steps, 12, 0).astype(np.float32), rng.uniform(0.1, 1, len(channels))
    season = Season(channels, profile, noise, channels < 0, *map(np.array, (slot, rng.uniform(0, 1e4), timed)))
    clock = np.array(STEP / rng.integers(1, 3)), np.array(START)
    learnt = Preprocessing(*clock, season=season if rng.random() > 0.2 else None, mean=rng.normal(size=CHANNELS))
    return {"preparation": to_arrays(learnt) | Scaler(*np.ones((3, CHANNELS)))._asdict()}


@pytest.mark.parametrize("seed", range(4))
def test_unlike_seasons_in_one_block_get_what_each_would_alone(seed):
    rng, steps = np.random.default_rng(seed), {"preparation": make_step(settings_with())}
    learnt, values = [random_params(rng) for _ in range(ENTITIES)], rng.normal(0, 5, (ROWS, ENTITIES, CHANNELS))
    values[rng.random(values.shape) < 0.1] = np.nan
    seconds = START + STEP * (10 * np.arange(ROWS)[:, None] + 30 * rng.random(ENTITIES))  # past a change of clocks
    seconds[:, rng.random(ENTITIES) < 0.3] = np.nan
    found = run(steps, learnt, Block(np.zeros(ENTITIES, int), values, np.isfinite(values), seconds)).season
    for entity in range(ENTITIES):
        alone = run(steps, [learnt[entity]], readings_block(values[:, entity], seconds[:, entity])).season
        assert_close(found[:, entity], alone[:, 0])
    assert found.any()
