import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mtad_jax.pipeline.controls.imputing import conditional_means, fit_relations
from mtad_jax.pipeline.stacking import stack


@given(st.integers(0, 10**6))
def test_conditional_means_are_those_of_a_direct_solution(seed):
    rng = np.random.default_rng(seed)
    history = (rng.normal(size=(400, 6)) @ (np.eye(6) + rng.normal(0, 0.3, (6, 6)))).astype(np.float32)
    learnt, rows, unknown = fit_relations(history, 0.5), history[:20, None], rng.random((20, 1, 6)) < 0.4
    covariance = np.cov(history.T, bias=True)
    covariance += np.diag(np.diag(covariance) * (6 / 400) ** 2 + 0.25**2)
    found = conditional_means(stack([learnt]), rows, unknown)[:, 0] - learnt["centre"]
    for row, solved, lacks in zip(rows[:, 0] - learnt["centre"], found, unknown[:, 0], strict=True):
        row[lacks] = covariance[lacks][:, ~lacks] @ np.linalg.solve(covariance[~lacks][:, ~lacks], row[~lacks])
        np.testing.assert_allclose(solved, row, atol=5e-3)
