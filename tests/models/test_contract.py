"""What every model must do. A model joins this suite by joining the registry."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mtad_jax import InputError, models
from mtad_jax.legacy.monitor import Monitor
from mtad_jax.models import registry
from mtad_jax.testing.checks import CHECKS, Subject, assert_causal_and_saves
from tests.helpers import (
    CLOSED_FORMS,
    NETWORKS,
    QUICK_NETWORK,
    along,
    random_params,
    tiny_fleet,
    tiny_model,
    waves,
)


def each_of(names, quick=(*CLOSED_FORMS, QUICK_NETWORK)):
    """For checks that are long to compile, `make test` takes only the `quick` models."""
    cases = [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]
    return pytest.mark.parametrize("name", cases)


every_model = pytest.mark.parametrize("name", registry.NAMES)
ROWS = waves(12).astype(np.float32)
BATCH = np.stack([ROWS[start : start + 7] for start in range(4)])


def subject(name):
    return Subject(functools.partial(tiny_model, name), params=random_params)


@each_of(registry.NAMES)
def test_jit_equals_eager_and_vmap_equals_a_loop(name, strict):
    CHECKS["jit_and_vmap"](subject(name))


@each_of(registry.NAMES)
def test_gradients_are_finite_for_one_constant_channel(name, strict):
    CHECKS["finite_gradients"](subject(name))


@every_model
def test_targets_set_the_width_of_every_result(name):
    CHECKS["targets"](subject(name))


@each_of(registry.NAMES)
def test_a_rows_errors_depend_on_its_window_alone(name):
    CHECKS["causal"](subject(name))


def misfit_of_generated_rows(model, rows, params):
    generated = model.apply(params, np.zeros((256, 2, 3), np.float32), jax.random.key(1))["generated"][:, -1]
    return jnp.linalg.norm(jnp.cov(generated.T) - np.cov((rows / np.ptp(rows, axis=0)).T))


@each_of(registry.NAMES, quick=(*CLOSED_FORMS, "gtad", QUICK_NETWORK))
def test_training_lowers_the_loss_and_the_fleet_is_causal_and_saves(name):
    game = {"training.steps": 1000, "training.batch_size": 32, "model.hidden": 16, "model.window": 2}
    overrides = {"training.steps": 120, "training.learning_rate": 0.01} | (game if name == "mad-gan" else {})
    fleet = tiny_fleet(name, {"a": waves(200)}, overrides)
    loss = jax.jit(lambda params: fleet.model.loss(params, BATCH)[0])
    if name == "mad-gan":  # a game's loss needn't fall
        loss = jax.jit(functools.partial(misfit_of_generated_rows, fleet.model, waves(200)))
    if name != "random":
        assert loss(fleet.entities["a"].params) < 0.6 * loss(jax.jit(fleet.model.init)(jax.random.key(0)))

    test = waves(150, start=200)
    test[100:110, 1] += 2
    whole = Monitor(fleet, "a").update(test)
    if name != "random":
        assert whole.is_anomaly[100:110].any() and whole.score[100:110].mean() > 2 * whole.score[:100].mean()
    assert_causal_and_saves(fleet, "a", test)


@each_of(registry.NAMES)
def test_the_training_step_lowers_for_accelerators(name):
    CHECKS["accelerators"](subject(name))


@each_of(NETWORKS)
def test_bfloat16_stays_close(name):
    def loss_and_gradient(dtype):
        model = tiny_model(name, dtype=dtype)
        (loss, _), gradient = jax.jit(jax.value_and_grad(model.loss, has_aux=True))(random_params(model), BATCH)
        assert {leaf.dtype for leaf in jax.tree.leaves(gradient)} == {np.dtype("float32")}
        return float(loss), np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(gradient)])

    (exact, slope), (rounded, rough_slope) = map(loss_and_gradient, ("float32", "bfloat16"))
    assert exact != rounded and rounded == pytest.approx(exact, rel=0.03)
    assert np.corrcoef(slope, rough_slope)[0, 1] > 0.98


@each_of(NETWORKS)
def test_forward_mode_and_checkpointing_agree_with_reverse_mode(name):
    model = tiny_model(name)
    params, direction = random_params(model), random_params(model, seed=1)

    def loss(params):
        return model.loss(params, BATCH[:2], jax.random.key(0))[0]

    forward, reverse = jax.jit(lambda p: (jax.jvp(loss, (p,), (direction,))[1], jax.grad(jax.checkpoint(loss))(p)))(
        params
    )
    assert forward == pytest.approx(along(reverse, direction), rel=2e-3, abs=1e-4) and forward != 0


@each_of(registry.PAPERS)
def test_a_scores_jacobian_and_hessian_match_finite_differences(name):
    model = tiny_model(name, window=3, **{"gtad": {"first_tcn": False}}.get(name, {}))
    params, direction = random_params(model), np.random.default_rng(0).normal(size=(4, 3)).astype(np.float32)

    def score(step):
        return model.score(params, ROWS[:4] + step * direction).score[0]

    at = jax.jit(lambda step: (score(step), jax.jacfwd(score)(step), jax.hessian(score)(step)))
    (below, slope_below, _), (_, slope, curvature), (above, slope_above, _) = (
        map(float, at(one)) for one in (-3e-4, 0.0, 3e-4)
    )
    assert slope == pytest.approx((above - below) / 6e-4, rel=0.02, abs=2e-3)
    assert curvature == pytest.approx((slope_above - slope_below) / 6e-4, rel=0.02, abs=2e-3)


# From the papers: window, batch, learning rate, epochs and threshold, and sizes that show in the weights.
AS_PUBLISHED = {
    "gtad": ((100, 32, 2.5e-5, 30, "ndt"), ("reconstruction", "kernel"), (48, 1)),
    "mtad-gat": ((100, 256, 1e-3, 100, "pot"), ("vae", "mean", "kernel"), (300, 300)),
    "mtad-tf": ((100, 256, 1e-3, 100, "pot"), ("encoder", "gru", "input_kernel"), (4 * 38, 3 * 150)),
    "mtranad": ((10, 128, 1e-3, 5, "pot"), ("encoder", "feed_forward", "hidden", "kernel"), (16, 2 * 38)),
    "dcff-mtad": ((100, 256, 1e-3, 10, "ndt-channels"), ("encoder", "gru", "input_kernel"), (38 + 20, 3 * 150)),
    "dagmm": ((1, 1024, 1e-4, 200, "pot"), ("covariances",), (4, 3, 3)),
    "omnianomaly": ((100, 50, 1e-3, 20, "pot"), ("posterior", "flows"), (20, 2, 3)),
    "mad-gan": ((30, 500, 1e-3, 100, "pot"), ("generator", "lstm_2", "kernel"), (100, 400)),
    "lstm-ndt": ((250, 64, 1e-3, 35, "ndt"), ("lstm_1", "kernel"), (80, 320)),
    "usad": ((5, 256, 1e-3, 250, "pot"), ("encoder", "hidden_0", "kernel"), (5 * 38, 5 * 38 // 2)),
    "gdn": ((5, 32, 1e-3, 50, "quantile"), ("embedding",), (38, 64)),
    "tranad": ((10, 128, 1e-2, 5, "pot"), ("encoder", "feed_forward", "hidden", "kernel"), (64, 2 * 38)),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_paper_preset_is_the_papers_and_the_fast_one_has_a_step_budget(name):
    paper, fast = (registry.settings_for(name, 38, preset) for preset in ("paper", "fast"))
    (protocol, path, shape), training = AS_PUBLISHED[name], paper.training
    assert (
        paper.model.window,
        training.batch_size,
        training.learning_rate,
        training.epochs,
        paper.threshold.name,
    ) == protocol
    assert (training.steps, paper.scoring.method, fast.scoring.method) == (None, "paper", "calibrated")
    params = jax.eval_shape(registry.build(name, paper.model).init, jax.random.key(0))
    assert functools.reduce(dict.get, path, params).shape == shape
    assert fast.training.steps <= 2000 and fast.model.window <= 24


def test_a_models_name_gives_its_factory_and_its_module():
    import mtad_jax.models.gtad as either
    from mtad_jax.models.gtad import GTADConfig

    assert either is models.gtad and either.GTADConfig is GTADConfig
    assert either.gtad(channels=3).config == either(channels=3).config == GTADConfig(3)


@pytest.mark.parametrize(
    ("fields", "named"),
    [({"targets": (3,)}, "targets"), ({"window": 0}, "window"), ({"forecast": False, "reconstruct": False}, "head")],
)
def test_a_bad_config_is_named(fields, named):
    with pytest.raises(InputError, match=named):
        models.gtad(channels=3, **fields)
