import dataclasses

import jax
import numpy as np
import pytest

from mtad_jax import Detector, InputError, models
from mtad_jax.models import registry
from mtad_jax.parallel import devices
from mtad_jax.training import init_state, shared, train_step
from mtad_jax.training.groups import Job, entity_seed
from mtad_jax.training.history import Logging
from mtad_jax.training.skill import skill
from mtad_jax.training.trainer import train_fleet
from tests.helpers import QUICK_NETWORK, assert_close, tiny_fleet, waves

MODEL = models.linear(3, window=4)._replace(solve=None)
JOBS = [
    Job(name, waves(rows, seed=seed).astype(np.float32), np.arange(4, rows - 20), np.arange(rows - 20, rows))
    for seed, (name, rows) in enumerate({"a": 148 + 4, "b": 90, "c": 300}.items())
]


def settings(**changes):
    usual = registry.settings_for("linear", 3, overrides={"training.steps": 24, "training.epochs": None} | changes)
    return dataclasses.replace(usual, model=MODEL.config)


class Stop(Exception):
    pass


@pytest.mark.parametrize("share", [False, True])
def test_logging_changes_no_weight_and_survives_a_stop(tmp_path, share):
    def stop_late(logged):
        if logged.step == 20:
            raise Stop

    chosen, seen = settings(**{"training.share": share, "training.checkpoint_seconds": 0}), []
    silent, logged = (train_fleet(MODEL, chosen, JOBS, logging=one) for one in (None, Logging(seen.append, 10)))
    with pytest.raises(Stop):
        train_fleet(MODEL, chosen, JOBS, tmp_path, Logging(stop_late, 10))
    resumed = train_fleet(MODEL, chosen, JOBS, tmp_path, Logging(every=10))
    for name, trained in logged.items():
        assert_close([trained.params, resumed[name].params], [silent[name].params] * 2, 0)
        assert trained.history == resumed[name].history == [one for one in seen if one.entity == name]
        assert [one.step for one in trained.history] == [0, 10, 20, 24] and not silent[name].history

    job, last = JOBS[0], logged["a"].history[-1]  # its 128 training windows are all in the sample
    assert last.loss == pytest.approx(
        float(MODEL.loss(logged["a"].params, job.series[job.ends[:, None] + np.arange(-4, 1)])[0]), rel=1e-4
    )
    assert last.loss < logged["a"].history[0].loss and last.validation_loss != last.loss


def test_an_entity_with_fewer_steps_stops_logging_at_its_last():
    trained = train_fleet(MODEL, settings(**{"training.epochs": 4}), JOBS, logging=Logging(every=10))
    assert [[one.step for one in trained[name].history] for name in "abc"] == [[0, 10, 16], [0, 9], [0, 10, 20, 24]]


def test_a_shared_network_takes_the_steps_that_one_device_would():
    chosen = settings(**{"training.share": True})
    steps, size = shared.budget(JOBS, chosen.training)
    assert steps * size == 3 * 24 * 32 and devices.mesh().size == 2
    state = init_state(MODEL, chosen.training, jax.random.wrap_key_data(entity_seed(0, "")))
    step = jax.jit(lambda state, batch: train_step(MODEL, chosen.training, state, batch, None, steps)[0])
    for number in range(steps):
        state = step(state, shared.draw(JOBS, 4, 0, number, size))
    for trained in train_fleet(MODEL, chosen, JOBS[::-1]).values():
        assert_close(trained.params, state.params, 1e-4)


def test_shared_batches_hold_every_entitys_training_windows_alike():
    jobs = [
        Job(str(at), np.c_[np.full(rows, at), np.arange(rows)], np.arange(2, rows - 5))
        for at, rows in enumerate((10, 900))
    ]
    batch = shared.draw(jobs, 2, 0, 0, 2000)
    assert (np.diff(batch, axis=1) == [0, 1]).all() and batch[:, 0, 0].mean() == pytest.approx(0.5, abs=0.05)
    assert set(batch[batch[:, 0, 0] == 0, -1, 1]) == {2, 3, 4}


def test_a_shared_fleet_keeps_each_entitys_scale_and_a_closed_form_refuses():
    fleet = tiny_fleet(
        QUICK_NETWORK, {"small": waves(200), "large": 1000 * waves(200, seed=1)}, {"training.share": True}
    )
    small, large = fleet.entities.values()
    assert_close(small.params, large.params, 0)
    assert (large.scaler.span > 500 * small.scaler.span).all()
    with pytest.raises(InputError, match="Drop --share"):
        Detector("pca", settings={"training.share": True}).fit(waves(200))


def test_fit_takes_a_callback():
    seen = []
    Detector(MODEL, steps=24).fit(waves(200), callback=seen.append, log_every=12)
    assert [one.step for one in seen] == [0, 12, 24]


def test_skill_is_against_the_last_row_and_the_learnt_rows_mean():
    job = Job("a", np.c_[[0.0, 1, 3, 4, 8], np.zeros(5)], np.arange(1, 5))
    found = skill(np.array([[1.0], [2.0]]), job, np.array([3, 4]), [0])
    assert found == pytest.approx({"error_vs_last_row": 5 / 17, "variance_explained": 1 - 5 / 40})
    assert set(skill(np.ones((2, 1)), job, np.array([3, 4]), [1]).values()) == {None}
