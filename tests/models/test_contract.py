"""What every model must do. A model joins this suite by joining the registry."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mtad_jax import InputError, models
from mtad_jax.engine import store
from mtad_jax.engine.monitor import Monitor
from mtad_jax.models import registry
from mtad_jax.settings import TrainingConfig
from mtad_jax.training import init_state, train_step
from tests.helpers import NETWORKS, assert_close, random_params, tiny_fleet, tiny_model, waves

every_model = pytest.mark.parametrize("name", registry.NAMES)
ROWS = waves(12).astype(np.float32)
BATCH = np.stack([ROWS[start : start + 7] for start in range(4)])


@every_model
def test_jit_equals_eager_and_vmap_equals_a_loop(name, strict):
    model, traces = tiny_model(name), []

    def both(params, rows):
        traces.append(rows.shape)
        return model.loss(params, jnp.stack([rows[:7], rows[1:8]]))[0], model.score(params, rows[:7])

    entities = [(random_params(model, seed), ROWS + seed / 10) for seed in range(2)]
    jitted = jax.jit(both)
    looped = [jitted(*entity) for entity in entities]
    assert len(traces) == 1
    assert_close(both(*entities[0]), looped[0])
    stack = functools.partial(jax.tree.map, lambda *leaves: np.stack(leaves))
    assert_close(jax.jit(jax.vmap(both))(*stack(*entities)), stack(*looped))


@every_model
def test_gradients_are_finite_for_one_constant_channel(name, strict):
    model = tiny_model(name, channels=1)
    chex.clear_trace_counter()
    gradient = jax.jit(jax.grad(chex.assert_max_traces(model.loss, n=1), has_aux=True))
    for level in (0.0, 1.0):
        found = gradient(random_params(model), np.full((2, 7, 1), level, np.float32), jax.random.key(0))
        chex.assert_tree_all_finite(found)


@every_model
def test_targets_set_the_width_of_every_result(name):
    model = tiny_model(name, targets=(2, 0))
    params = jax.eval_shape(model.init, jax.random.key(0))
    errors = jax.eval_shape(model.score, params, ROWS)
    assert errors.contribution.shape == (6, 2) and errors.residual.shape == (6, len(model.views), 2)
    assert jax.eval_shape(model.loss, params, BATCH)[0].shape == ()


@every_model
def test_training_lowers_the_loss_and_the_fleet_is_causal_and_saves(name, tmp_path):
    fleet = tiny_fleet(name, {"a": waves(200)}, {"training.steps": 120, "training.learning_rate": 0.01})
    loss = jax.jit(lambda params: fleet.model.loss(params, BATCH)[0])
    if name != "random":
        assert loss(fleet.entities["a"].params) < 0.6 * loss(jax.jit(fleet.model.init)(jax.random.key(0)))

    test = waves(150, start=200)
    test[100:110, 1] += 2
    whole = Monitor(fleet, "a").update(test)
    assert np.isfinite(whole.score).all()
    np.testing.assert_allclose(whole.contribution.sum(1), whole.score, rtol=1e-5)
    if name != "random":
        assert whole.is_anomaly[100:110].any() and whole.score[100:110].mean() > 2 * whole.score[:100].mean()
    assert_close(Monitor(fleet, "a").update(test[:103]), jax.tree.map(lambda part: part[:103], whole), 1e-6)

    store.save(fleet, tmp_path / "model")
    loaded, _ = store.load(tmp_path / "model")
    assert loaded.settings == fleet.settings and loaded.channels == fleet.channels
    assert_close(Monitor(loaded, "a").update(test), whole, 0)


@every_model
def test_the_training_step_lowers_for_accelerators(name):
    model, config = tiny_model(name), TrainingConfig()

    def step(state, batch):
        if model.solve:
            return model.solve(state.params, batch[0], jnp.ones(7, bool))
        return train_step(model, config, state, batch, jax.random.key(0), 10)

    state = jax.eval_shape(
        lambda: jax.vmap(lambda key: init_state(model, config, key))(jax.random.split(jax.random.key(0)))
    )
    exported = jax.export.export(jax.jit(jax.vmap(step)), platforms=("cuda", "tpu"))(state, np.stack([BATCH] * 2))
    assert exported.platforms == ("cuda", "tpu") and len(exported.out_avals) >= len(jax.tree.leaves(state.params))


@pytest.mark.parametrize("name", NETWORKS)
def test_bfloat16_stays_close(name):
    def loss_and_gradient(dtype):
        model = tiny_model(name, dtype=dtype)
        (loss, _), gradient = jax.jit(jax.value_and_grad(model.loss, has_aux=True))(random_params(model), BATCH)
        assert {leaf.dtype for leaf in jax.tree.leaves(gradient)} == {np.dtype("float32")}
        return float(loss), np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(gradient)])

    (exact, slope), (rounded, rough_slope) = map(loss_and_gradient, ("float32", "bfloat16"))
    assert exact != rounded and rounded == pytest.approx(exact, rel=0.03)
    assert np.corrcoef(slope, rough_slope)[0, 1] > 0.98


@every_model
@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_both_presets_build(name, preset):
    model = registry.build(name, registry.settings_for(name, 38, preset).model)
    assert model.config == getattr(models, name.replace("-", "_"))(**vars(model.config)).config


@pytest.mark.parametrize(
    ("fields", "named"),
    [({"targets": (3,)}, "targets"), ({"window": 0}, "window"), ({"forecast": False, "reconstruct": False}, "head")],
)
def test_a_bad_config_is_named(fields, named):
    with pytest.raises(InputError, match=named):
        models.gtad(channels=3, **fields)
