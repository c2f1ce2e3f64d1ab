"""Each baseline's core equation, computed window by window in NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial import distance

from mtad_jax.models.baselines.mad_gan import invert
from mtad_jax.models.baselines.omnianomaly import planar_flows
from mtad_jax.settings import TrainingConfig
from mtad_jax.training import init_state, train_step
from tests import oracles as o
from tests.helpers import along, assert_close, random_params, tiny_model, waves
from tests.models.test_papers import mtranad_terms

ROWS = waves(46).astype(np.float32)
BATCH = np.stack([ROWS[start : start + 7] for start in range(40)])
BEFORE, NOW = BATCH[:, :-1].astype(float), BATCH[:, 1:].astype(float)


def terms_and_score(model, params):
    return jax.jit(lambda p: (model.loss(p, BATCH)[1], model.score(p, ROWS).score))(params)


def trained_gradient(model, params, progress):
    """As the trainer takes it: after one step, Adam's first moment is a tenth of the gradient."""
    config = TrainingConfig(clip_norm=None)

    def step():
        state = init_state(model._replace(init=lambda key: params), config, None)._replace(step=jnp.array(progress))
        return train_step(model, config, state, BATCH[:2], None, 100)[0].moments[1].mu

    return jax.tree.map(lambda moment: 10 * moment, jax.jit(step)())


def assert_each_part_descends(model, params, gradient, losses):
    for part, loss in losses.items():
        direction = {part: random_params(model, seed=1)[part]}
        expected = o.slope(loss, params, direction)
        assert along(gradient, direction) == pytest.approx(expected, rel=2e-3) and abs(expected) > 1e-4, part


def test_lstm_ndt_scores_the_error_of_two_stacked_lstms():
    p = random_params(model := tiny_model("lstm-ndt"))
    missed = NOW[:, -1] - [o.dense(p["forecast"], o.lstm(p["lstm_1"], o.lstm(p["lstm_0"], x))[-1]) for x in BEFORE]
    assert_close(terms_and_score(model, p), ({"forecast": (missed**2).mean()}, abs(missed).mean(1)))


def test_usad_scores_both_passes_and_gives_each_player_its_own_loss():
    params = random_params(model := tiny_model("usad", alpha=0.3, rounds=5), seed=2)

    def errors(p, windows):
        def through(decoder, x):
            return o.sigmoid(o.mlp(p[decoder], o.mlp(p["encoder"], x)))

        x = windows.reshape(len(windows), -1)
        rebuilt = through("decoder_1", x), through("decoder_2", x), through("decoder_2", through("decoder_1", x))
        return ((np.array(rebuilt) - x) ** 2).mean(-1)

    def loss(*factors):
        return lambda p: factors @ errors(p, NOW[:2]).mean(1)

    assert_close(terms_and_score(model, params)[1], [0.3, 0, 0.7] @ errors(params, NOW))
    assert abs(o.slope(loss(0, 0, 1), params, {"encoder": params["encoder"]})) > 1e-3  # there is a pull to cancel
    first, second = loss(1 / 4, 0, 3 / 4), loss(0, 1 / 4, -3 / 4)  # in round 4
    losses = {"decoder_1": first, "decoder_2": second, "encoder": lambda p: first(p) + second(p)}
    assert_each_part_descends(model, params, trained_gradient(model, params, 70), losses)


def test_tranad_moves_from_rebuilding_to_the_game():
    params = random_params(model := tiny_model("tranad", epsilon=1.5))

    def loss(*factors):
        return lambda p: (
            np.mean([[one.mean() for one in mtranad_terms(p, model.config, x)[:3]] for x in NOW[:2]], 0) @ factors
        )

    plain = 1.5**-3  # in round 3 of 5
    first, second = loss(plain, 0, 1 - plain), loss(0, plain, plain - 1)
    losses = {"encoder": first, "decoder_1": first, "decoder_2": second}
    assert_each_part_descends(model, params, trained_gradient(model, params, 50), losses)


def test_gdn_attends_to_its_top_k_and_scores_the_largest_deviation():
    p = jax.jit((model := tiny_model("gdn")).settle)(random_params(model), BATCH)
    p = jax.tree.map(np.asarray, p)
    v, cosine = p["embedding"], 1 - distance.cdist(p["embedding"], p["embedding"], "cosine")

    def forecast(window, i):
        wx, near = window.T @ p["kernel"], np.argsort(-cosine[i])[:2]
        logits = [o.leaky(p["vector"].T.ravel() @ np.r_[v[i], wx[i], v[j], wx[j]]) for j in near]
        return o.mlp(p["forecast"], v[i] * o.relu(special.softmax(logits) @ wx[near]))[0]

    missed = abs(NOW[:, -1] - [[forecast(window, i) for i in range(3)] for window in BEFORE])
    deviation = (missed - np.median(missed, axis=0)) / (stats.iqr(missed, axis=0) + 0.01)
    assert_close(terms_and_score(model, p), ({"forecast": (missed**2).mean()}, o.relu(deviation.max(1))))


def test_dagmm_scores_the_energy_under_the_mixture_of_all_training_windows():
    p = jax.jit((model := tiny_model("dagmm")).settle)(random_params(model), BATCH)

    def network(name, x):
        return o.dense(p[name], np.tanh(o.dense(p[f"{name}_0"], x)))

    x = NOW.reshape(40, -1)
    rebuilt = network("decoder", code := network("encoder", x))
    size, error = np.linalg.norm(x, axis=1) + 0.01, np.linalg.norm(x - rebuilt, axis=1)
    z = np.c_[code, error / size, (x * rebuilt).sum(1) / size / (np.linalg.norm(rebuilt, axis=1) + 0.01)]
    membership = special.softmax(network("estimator", z), axis=1).T
    laws = [
        stats.multivariate_normal(np.average(z, 0, one), np.cov(z.T, aweights=one, bias=True) + 1e-5 * np.eye(4))
        for one in membership
    ]
    energy = -np.log(membership.mean(1) @ [law.pdf(z) for law in laws])
    terms = {
        "reconstruction": (error**2).mean(),
        "energy": 0.1 * energy.mean(),
        "covariance": 0.005 * sum((1 / np.diag(law.cov)).sum() for law in laws),
    }
    assert_close(terms_and_score(model, p), (terms, energy - 2 * np.log(2 * np.pi * 1e-5)), 2e-3)


def test_planar_flows_report_their_determinant_and_stay_invertible():
    rng = np.random.default_rng(0)
    z, layers, biases = (rng.normal(0, 1.5, shape).astype(np.float32) for shape in ((20, 3), (4, 2, 3), (4,)))
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda one: planar_flows(one[None], layers, biases)[0][0])))(z)
    signs, logs = np.linalg.slogdet(np.asarray(jacobians, float))
    assert (signs == 1).all()
    assert_close(jax.jit(planar_flows)(z, layers, biases)[1], logs, 1e-3)


def test_omnianomaly_links_its_latents_and_scores_the_last_rows_density():
    p = random_params(model := tiny_model("omnianomaly"))
    q, flow = p["posterior"], jax.jit(planar_flows)

    def one_window(x):
        z, log_q = [np.zeros(2)], 0
        for state in o.gru(q["gru"], x):
            mean, spread = np.split(o.dense(q, o.relu(o.dense(q["state"], state) + z[-1] @ q["link"])), 2)
            z.append(mean)
            log_q += stats.norm.logpdf(mean, mean, o.softplus(spread) + 1e-4).sum()
        moved, log_determinants = map(np.asarray, flow(np.float32(z[1:]), q["flows"], q["flow_biases"]))
        log_prior = stats.norm.logpdf(moved, np.r_[[z[0]], moved[:-1]]).sum()
        mean, spread = np.hsplit(o.mlp(p["decoder"], o.gru(p["gru"], moved)), 2)
        surprise = -stats.norm.logpdf(x, mean, o.softplus(spread - 2) + 1e-4).sum(1)
        return surprise.mean(), (log_q - log_determinants.sum() - log_prior) / len(x), surprise[-1]

    reconstruction, kl, last = np.transpose([one_window(x) for x in NOW])
    terms = {"reconstruction": reconstruction.mean(), "kl": kl.mean()}
    assert_close(terms_and_score(model, p), (terms, last + 3 * stats.norm.logpdf(0, 0, 1e-4)), 1e-3)


def test_inversion_finds_each_windows_own_latents():
    rng = np.random.default_rng(0)
    z, mixing = rng.normal(size=(4, 5, 2)).astype(np.float32), jnp.array([[1.0, 0.3, 0], [0, 1, -0.5]])
    found = jax.jit(lambda z: invert(lambda one: one @ mixing, z @ mixing, 0 * z, 60))
    assert_close(found(z), z, 0.01)
    assert_close(found(z * np.float32([1, 9, 9, 9, 9])[:, None])[:, 0], found(z)[:, 0], 1e-6)


def test_mad_gan_gives_each_player_its_own_loss_and_scores_verdict_and_residual():
    params = random_params(model := tiny_model("mad-gan", residual_weight=0.3))

    def run(p, name, x):
        return o.sigmoid(o.dense(p[name]["output"], o.lstm(p[name]["lstm_0"], x)))

    def fooled(p):
        return run(p, "discriminator", run(p, "generator", np.zeros((6, 2))))

    losses = {
        "generator": lambda p: -np.log(fooled(p)).mean(),
        "discriminator": lambda p: -np.log([run(p, "discriminator", x) * (1 - fooled(p)) for x in NOW[:2]]).mean(),
    }
    assert_each_part_descends(model, params, trained_gradient(model, params, 0), losses)
    errors = jax.jit(model.score)(params, ROWS)
    verdict = -np.log([run(params, "discriminator", x)[-1, 0] for x in NOW])
    assert_close(errors.score, 0.3 * abs(errors.residual[:, 0]).sum(1) + 0.7 * verdict)
    assert (errors.residual**2).mean() < ((NOW[:, -1] - run(params, "generator", np.zeros((6, 2)))[-1]) ** 2).mean()
