"""Each model's loss and score against its paper's equations, computed window by window in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from mtad_jax.models import registry
from tests import oracles as o
from tests.helpers import along, assert_close, random_params, tiny_model, waves


def gtad(p, config, before, now):
    def heads(window):
        temporal = o.tcn(p["first_tcn"], window)
        joined = np.c_[temporal, o.gatv2(p["gat"], temporal.T)[0].T]
        encoded = joined + o.position(*joined.shape)
        encoded = encoded + o.attention(p["attention"], encoded, encoded, [[0, 1, 2], [3, 4, 5]])[0]
        forecast = o.mlp(p["forecast"], o.tcn(p["forecast_tcn"], joined)[-1])
        return forecast, o.dense(p["reconstruction"], o.tcn(p["reconstruction_tcn"], encoded))

    (forecast, rebuilt), targets = heads(before), list(config.target_indices)
    missed = now[-1, targets] - forecast
    total = {"mean": np.mean, "sum": np.sum}[config.loss]
    loss = np.sqrt(total(missed**2)) + np.sqrt(total((before[:, targets] - rebuilt) ** 2))
    return loss, np.linalg.norm(missed) + config.theta * np.linalg.norm(now[:, targets] - heads(now)[1])


def mtad_gat(p, config, before, now):
    def state(window):
        x = o.same_conv(p["conv"], window, (7,))
        gat = (lambda own, nodes: o.gatv2(own, nodes, project=False)) if config.gatv2 else o.gat
        return o.gru(p["encoder"]["gru"], np.c_[x, gat(p["feature_gat"], x.T)[0].T, gat(p["time_gat"], x)[0]])[-1]

    def decode(window):
        vae = p["vae"]
        mean, variance = o.dense(vae["mean"], state(window)), np.exp(o.dense(vae["log_variance"], state(window)))
        hidden = o.relu(o.dense(vae["hidden"], mean))
        centre, spread = np.hsplit(o.dense(vae["output"], hidden).reshape(len(window), -1), 2)
        return centre, np.exp(-4 * o.sigmoid(spread)), -0.5 * (1 + np.log(variance) - mean**2 - variance).sum()

    missed = now[-1] - o.mlp(p["forecast"], state(before))
    if config.decoder == "gru":
        misbuilt = [x - o.gru_decoder(p["decoder"], state(x), len(x)) for x in (before, now)]
        rebuilding, surprise = np.sqrt((misbuilt[0] ** 2).mean(0).sum()), misbuilt[1][-1] ** 2
    else:
        centre, deviation, kl = decode(before)
        rebuilding = (kl - stats.norm.logpdf(before, centre, deviation).sum()) / before.size
        centre, deviation, _ = decode(now)
        surprise = 1 - 2 * stats.norm.sf(np.abs(now - centre) / deviation)[-1]
    return np.linalg.norm(missed) + rebuilding, ((missed**2 + config.gamma * surprise) / (1 + config.gamma)).sum()


def mtad_tf(p, config, before, now):
    streams = [x := o.relu(o.same_conv(p["conv"], before, (7,)))]
    for block in range(config.blocks):
        streams.append(o.gat(p[f"gat_{block}"], o.same_conv(p[f"multiscale_{block}"], x, (3, 5, 7, 9)).T)[0].T)
        x = (x + streams[-1]) / 2
    error = np.linalg.norm(now[-1] - o.mlp(p["forecast"], o.gru(p["encoder"]["gru"], np.hstack(streams))[-1]))
    return error, error


def mtranad_terms(p, config, window):
    """The errors of O1, O2 and O2', and the KL divergence."""
    encoder, targets = p["encoder"], list(config.target_indices)

    def embed(beside):
        return np.c_[window, beside] * np.sqrt(config.channels) + o.position(len(window), 2 * config.channels)

    def attend(name, x, memory, causal=False):
        attended = o.narrow_attention(encoder[f"{name}_attention"], x, memory, causal)[0]
        return o.layer_norm(encoder[f"{name}_norm"], x + attended)

    def encode(focus):
        x = attend("context", embed(focus), embed(focus))
        memory = o.layer_norm(encoder["feed_forward_norm"], x + o.feed_forward(encoder["feed_forward"], x))
        code = attend("cross", attend("window", embed(window), embed(window), causal=True), memory)
        if "mean" not in encoder:
            return code, 0 * code
        return o.linear(encoder["mean"], code), o.linear(encoder["log_variance"], code)

    def error(decoder, code):
        return (o.sigmoid(o.feed_forward(p[decoder], code)) - window[:, targets]) ** 2

    mean, log_variance = encode(focus := np.zeros_like(window))
    focus[:, targets] = first = error("decoder_1", mean)
    kl = -0.5 * (1 + log_variance - mean**2 - np.exp(log_variance)).mean()
    return first, error("decoder_2", mean), error("decoder_2", encode(focus)[0]), kl


def mtranad(p, config, before, now):
    first, second, focused, kl = mtranad_terms(p, config, now)
    if config.kl == "window":  # the window's summed KL, on the footing of its summed squared errors
        kl = kl * len(now) * config.latent / first.size
    loss = config.beta * kl + first.mean() + second.mean() + config.epsilon * focused.mean()
    return loss, (first[-1].mean() + focused[-1].mean()) / 2


def dcff_mtad(p, config, before, now):
    def state(window):
        return o.gru(p["encoder"]["gru"], np.c_[o.gat(p["time_gat"], window)[0], o.stft(window)])[-1]

    missed = now[-1] - o.mlp(p["forecast"], state(before))
    misbuilt = [x - o.gru_decoder(p["decoder"], state(x), len(x)) for x in (before, now)]
    loss = special.huber(config.huber_delta, missed).mean() + special.huber(config.huber_delta, misbuilt[0]).mean()
    return loss, (np.abs(missed) + config.gamma * np.abs(misbuilt[1][-1])).mean()


@pytest.mark.parametrize(
    ("name", "fields", "oracle"),
    [
        ("gtad", {"window": 32, "targets": (2, 0)}, gtad),  # long enough for windows to share their first TCN
        ("gtad", {"loss": "sum"}, gtad),
        ("mtad-gat", {}, mtad_gat),
        ("mtad-gat", {"gatv2": True, "decoder": "gru"}, mtad_gat),
        ("mtad-tf", {}, mtad_tf),
        ("mtranad", {"beta": 0.5}, mtranad),
        ("mtranad", {"targets": (1,), "kl": "window"}, mtranad),
        ("dcff-mtad", {"gamma": 0.7, "huber_delta": 0.3}, dcff_mtad),
    ],
)
def test_loss_and_score_follow_the_paper(name, fields, oracle, strict):
    model = tiny_model(name, **fields)
    params, window = random_params(model), model.config.window
    rows = waves(window + 3).astype(np.float32)
    batch = np.stack([rows[start : start + window + 1] for start in range(3)])
    losses, scores = zip(*(oracle(params, model.config, one[:-1], one[1:]) for one in batch), strict=True)
    found = jax.jit(lambda p, batch, rows: (model.loss(p, batch)[0], model.score(p, rows).score))(params, batch, rows)
    assert_close(found, (np.mean(losses), np.array(scores)))


def test_mtranad_sends_each_loss_to_its_own_parameters():
    model = tiny_model("mtranad", epsilon=0.7)
    params, batch = random_params(model), waves(7)[None]
    gradient = jax.jit(jax.grad(model.loss, has_aux=True))(params, batch.astype(np.float32))[0]

    def losses(p):
        first, second, focused, kl = (np.mean(term) for term in mtranad_terms(p, model.config, batch[0, 1:]))
        return np.array([kl + first + 0.7 * focused, kl + second - 0.7 * focused])

    for part, which in (("encoder", 0), ("decoder_1", 0), ("decoder_2", 1)):
        direction = {part: random_params(model, seed=1)[part]}
        slopes, found = o.slope(losses, params, direction), along(gradient, direction)
        assert found == pytest.approx(slopes[which], rel=1e-3, abs=1e-6)
        assert found != pytest.approx(slopes[1 - which], rel=1e-3, abs=1e-6)


def test_the_ml4its_variant_has_that_codes_layers_loss_and_score():
    model = tiny_model("mtad-gat", ml4its=True, gamma=0.6)
    p, rows = random_params(model), waves(9).astype(np.float32)

    def heads(window):
        x = o.relu(o.same_conv(p["conv"], window, (7,)))
        streams = x, o.gatv2(p["feature_gat"], x.T, False)[0].T, o.gatv2(p["time_gat"], x, False)[0]
        state = o.gru(p["encoder"]["gru"], np.hstack(streams))[-1]
        return o.mlp(p["forecast"], state), o.gru_decoder(p["decoder"], state, len(window))

    windows = np.stack([rows[start : start + 6] for start in range(4)])
    forecast, rebuilt = map(np.array, zip(*map(heads, windows), strict=True))
    missed, misbuilt = rows[6:] - forecast[:-1], windows - rebuilt
    loss = np.sqrt((missed**2).mean()) + np.sqrt((misbuilt[:-1] ** 2).mean())
    batch = np.stack([rows[start : start + 7] for start in range(3)])
    found = jax.jit(lambda: (model.loss(p, batch)[0], model.score(p, rows).score))()
    assert_close(found, (loss, (abs(missed) + 0.6 * abs(misbuilt[1:, -1])).mean(1)))
    assert len(p["forecast"]) == 4 and p["time_gat"]["pair_bias"].shape == (6, 6)


# The weights that each ablation takes away and adds, and the loss's terms that go with them.
ABLATED = {
    "gtad": {
        "no GATv2": ({"gat"}, set(), set()),
        "no first TCN": ({"first_tcn"}, set(), set()),
        "no attention": ({"attention"}, set(), set()),
        "no forecast": ({"forecast_tcn", "forecast"}, set(), {"forecast"}),
        "no reconstruction": ({"attention", "reconstruction_tcn", "reconstruction"}, set(), {"reconstruction"}),
    },
    "mtad-gat": {
        "no feature GAT": ({"feature_gat"}, set(), set()),
        "no time GAT": ({"time_gat"}, set(), set()),
        "no forecast": ({"forecast"}, set(), {"forecast"}),
        "no reconstruction": ({"vae"}, set(), {"reconstruction", "kl"}),
    },
    "mtad-tf": {
        "no multiscale conv": ({"multiscale_0", "multiscale_1"}, set(), set()),
        "no GAT": ({"gat_0", "gat_1"}, set(), set()),
        "no GRU": ({"encoder"}, set(), set()),
    },
    "mtranad": {"no latent (TranAD's shape)": (set(), set(), {"kl"})},
    "dcff-mtad": {
        "STFT only": ({"time_gat"}, set(), set()),
        "STFT and feature GAT": ({"time_gat"}, {"feature_gat"}, set()),
        "all three": (set(), {"feature_gat"}, set()),
    },
}


def ablated(name, ablation=None):
    overrides = registry.recipe(name).ablations.get(ablation, {})
    return tiny_model(name, **{field.removeprefix("model."): value for field, value in overrides.items()})


@pytest.mark.parametrize("name", registry.PAPERS)
def test_each_ablation_takes_away_the_part_that_it_names_and_no_other(name):
    def parts(model):
        params = jax.eval_shape(model.init, jax.random.key(0))
        return set(params), set(jax.eval_shape(model.loss, params, jnp.zeros((2, 7, 3)))[1])

    weights, terms = parts(ablated(name))
    for ablation, expected in ABLATED[name].items():
        own_weights, own_terms = parts(ablated(name, ablation))
        assert (weights - own_weights, own_weights - weights, terms - own_terms) == expected, ablation
    tested_below = {"first channel only", "all channels", "time GAT only", "MSE loss"}
    assert set(registry.recipe(name).ablations) - tested_below == set(ABLATED[name])


def test_the_ablations_that_keep_every_part_change_what_they_name():
    assert [ablated("gtad", one).config.target_indices for one in ("first channel only", "all channels")] == [
        (0,),
        (0, 1, 2),
    ]
    read = [
        len(random_params(ablated("dcff-mtad", one))["encoder"]["gru"]["input_kernel"])
        for one in (None, "time GAT only")
    ]
    assert read == [3 + 2, 3]  # the GAT's channels, and the STFT's frequencies
    model, batch = ablated("dcff-mtad", "MSE loss"), waves(7)[None].astype(np.float32)
    params = random_params(model)
    terms, outputs = jax.jit(lambda: (model.loss(params, batch)[1], model.apply(params, batch[:, :-1])))()
    assert_close(terms["forecast"], ((batch[:, -1] - outputs["forecast"]) ** 2).mean())


@pytest.mark.parametrize("name", ["gtad", "mtad-gat", "mtad-tf", "dcff-mtad", "lstm-ndt", "gdn"])
def test_the_skip_adds_a_share_of_the_last_row_and_only_fast_has_it(name):
    plain, skipping = (tiny_model(name, targets=(2, 0), skip=skip) for skip in (False, True))
    params, windows = random_params(skipping), waves(12).reshape(2, 6, 3).astype(np.float32)
    head, whole = jax.jit(lambda: [one.apply(params, windows)["forecast"] for one in (plain, skipping)])()
    assert_close(whole, params["last_row_share"] * windows[:, -1, [2, 0]] + 0.1 * np.asarray(head))
    assert [registry.settings_for(name, 3, preset).model.skip for preset in ("fast", "paper")] == [True, False]
