import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mtad_jax.parallel import lapack
from mtad_jax.parallel.lapack import one_matrix_at_a_time
from tests.helpers import CLOSED_FORMS, assert_close, finish, script, tiny_fleet, tiny_model, waves

HALVES = np.random.default_rng(0).normal(size=(2, 3, 5, 9)).astype(np.float32)
MATRICES = HALVES @ HALVES.swapaxes(-1, -2)


def batched_calls(function, *arguments):
    lines = jax.jit(function).lower(*arguments).as_text().splitlines()
    return [line for line in lines if "@lapack_" in line and 'num_batch_dims = "0"' not in line]


@pytest.mark.parametrize(
    "function",
    [
        lambda lib, a: lib.linalg.solve(a, a[..., :2] + 1),
        lambda lib, a: lib.linalg.eigvalsh(a),
        lambda lib, a: lib.linalg.cholesky(a),
        lambda lib, a: lib.linalg.svd(a)[1],
        lambda lib, a: abs(lib.linalg.qr(a)[0]),
    ],
)
def test_a_batch_becomes_a_loop_with_the_same_result(function):
    def nested(matrices):
        return jax.lax.cond(matrices.sum() > 0, *[jax.vmap(jax.jit(lambda a: function(jnp, a)))] * 2, matrices)

    assert batched_calls(nested, MATRICES) and lapack.has_batched_call(jax.jit(nested).lower(MATRICES))
    if lapack.can_deadlock():
        assert not batched_calls(one_matrix_at_a_time(nested), MATRICES)
    else:
        assert one_matrix_at_a_time(nested) is nested
    assert_close(jax.jit(one_matrix_at_a_time(nested))(MATRICES), function(np, MATRICES), 1e-3)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_closed_form_is_safe_in_a_users_own_jit(name):
    model = tiny_model(name)
    assert not batched_calls(model.solve, model.init(jax.random.key(0)), np.ones((20, 3)), np.ones(20, bool))


@pytest.mark.parametrize("parallel", ["map", "vmap"])
def test_a_built_in_fleet_needs_no_rewriting(monkeypatch, parallel):
    monkeypatch.setattr(lapack, "can_deadlock", lambda: True)
    monkeypatch.setattr(lapack, "one_matrix_at_a_time", None)
    train = {str(seed): waves(60, seed=seed) for seed in range(4)}
    assert len(tiny_fleet("linear", train, {"training.parallel": parallel, "model.window": 5}).entities) == 4


@pytest.mark.main_job
@pytest.mark.slow
def test_an_own_model_with_batched_solves_never_hangs():
    assert finish(script("tests/parallel/batched_model.py"), seconds=120)[0] == "fitted, scored and streamed\n"
