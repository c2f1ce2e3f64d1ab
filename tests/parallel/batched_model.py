"""A user's model whose every function solves a batch, at sizes that deadlock older JAX. It runs as a program."""

import jax
import jax.numpy as jnp
import numpy as np

from mtad_jax import Detector
from mtad_jax.models import Config, Errors, Model
from mtad_jax.models.contract import sliding_windows

SIDE, BATCH = 128, 16


def one(seed):
    """1, the long way round. Two independent solves keep both threads of the pool busy."""
    matrices = jnp.broadcast_to(jnp.eye(SIDE), (BATCH, SIDE, SIDE)) + 1e-20 * seed.sum()
    return jnp.linalg.solve(matrices, matrices)[:, 0, 0].mean() * jnp.linalg.inv(2 * matrices)[:, 0, 0].mean() * 2


def batched(channels, window=2, **fields):
    def apply(params, windows, key=None):
        return {"forecast": windows[:, -1] * params["gain"] * one(windows)}

    def score(params, rows, position=0):
        missed = rows[window:] - apply(params, sliding_windows(rows[:-1], window))["forecast"]
        return Errors(missed**2, missed[:, None])

    def solve(params, series, use):
        return {"gain": one(series)}

    return Model(
        Config(channels, window, **fields), lambda key: {"gain": jnp.ones(())}, apply, None, score, solve=solve
    )


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    fleet = {str(seed): np.random.default_rng(seed).normal(size=(600, 2)) for seed in range(4)}
    detector = Detector(batched, settings={"training.parallel": "vmap"}).fit(fleet)
    result = detector.detect(fleet)
    assert np.isfinite(result.score).all() and result["0"].attention(50, 60) == {}
    answer = detector.stream(entity="0").update(fleet["0"][0])
    np.testing.assert_allclose(answer["score"], result.score[0], rtol=1e-3, atol=1e-4)
    print("fitted, scored and streamed")
