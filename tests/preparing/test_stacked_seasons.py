import numpy as np
import pytest

from mtad_jax.preparing.preparer import Habits, Preparer, TickPreparer
from mtad_jax.preparing.seasons import Season
from mtad_jax.settings import DataConfig
from tests.helpers import assert_close

CHANNELS, START, STEP = 5, 1_760_000_000.0, 3600.0


def random_habits(rng):
    """Of any width, length and clock, with steps in the profile. Some have no season."""
    if rng.random() < 0.2:
        return Habits()
    channels, timed = np.sort(rng.permutation(CHANNELS)[: rng.integers(1, CHANNELS + 1)]), rng.random() < 0.7
    slot = rng.choice([300.0, 900.0, 3600.0]) if timed else 1.0
    steps = rng.normal(0, 5, (rng.integers(3, 30), len(channels)))
    profile, noise = np.repeat(steps, 12, 0).astype(np.float32), rng.uniform(0.1, 1, len(channels))
    season = Season(channels, profile, noise, channels < 0, *map(np.array, (slot, rng.uniform(0, 1e4), timed)))
    return Habits(np.array(STEP), np.array(START), season=season, mean=rng.normal(size=CHANNELS))


@pytest.mark.parametrize("seed", range(4))
def test_a_tick_of_any_members_in_any_order_gets_what_each_would_alone(seed):
    rng, config = np.random.default_rng(seed), DataConfig()
    habits = [random_habits(rng) for _ in range(12)]
    alone, together = ([Preparer(one, config) for one in habits] for _ in range(2))
    prepare, positions = TickPreparer(habits, config), np.zeros(12, int)
    for tick in range(60):
        members = rng.permutation(12)[: rng.integers(1, 13)]
        values = rng.normal(0, 5, (len(members), CHANNELS))
        values[rng.random(values.shape) < 0.1] = np.nan
        seconds = START + STEP * (10 * tick + rng.random(len(members))) if seed else None  # past a change of clocks
        _, found = prepare(members, [together[one] for one in members], values, positions[members], seconds)
        for at, one in enumerate(members):
            expected = alone[one](values[at, None], positions[one], None if seconds is None else seconds[at, None])[1]
            assert_close(found[at], expected[0])
        positions[members] += 1
