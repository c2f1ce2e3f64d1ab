import functools

import jax
import numpy as np
import pytest

from mtad_jax.layers.attention import SelfAttention, positional_encoding
from mtad_jax.layers.conv import SameConv
from mtad_jax.layers.dense import MLP
from mtad_jax.layers.dropout import Dropout
from mtad_jax.layers.graph import GAT, GATv2
from mtad_jax.layers.gru import GRU, GRUDecoder
from mtad_jax.layers.narrow_attention import NarrowAttention
from mtad_jax.layers.stft import spatial_stft
from mtad_jax.layers.tcn import TCN
from mtad_jax.layers.width_first import AddNorm, FeedForward, Linear, Overlapping
from tests import oracles
from tests.helpers import assert_close, random_like

pytestmark = pytest.mark.usefixtures("strict")


def draw(*shape, seed=1):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def run(layer, *inputs, **options):
    params = random_like(jax.eval_shape(functools.partial(layer.init, **options), jax.random.key(0), *inputs))
    return params["params"], jax.jit(functools.partial(layer.apply, **options))(params, *inputs)


def each(function, *batches):
    return jax.tree.map(lambda *parts: np.stack(parts), *map(function, *batches))


@pytest.mark.parametrize(
    ("layer", "oracle"),
    [
        (MLP((5, 4), 2), oracles.mlp),
        (SameConv((7,)), lambda p, x: oracles.same_conv(p, x, (7,))),
        (SameConv((3, 5, 7, 9)), lambda p, x: oracles.same_conv(p, x, (3, 5, 7, 9))),
        (TCN(5), oracles.tcn),
        (GAT(), oracles.gat),
        (GATv2(7), oracles.gatv2),
        (GATv2(7, project=False), lambda p, x: oracles.gatv2(p, x, project=False)),
        (SelfAttention(2, 3), lambda p, x: oracles.attention(p, x, x, [[0, 1, 2], [3, 4, 5]])),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.parametrize("shape", [(2, 33, 4), (1, 2, 1)])
def test_layer_equals_its_equation(layer, oracle, shape):
    params, found = run(layer, x := draw(*shape))
    assert_close(found, each(lambda window: oracle(params, window), x))


@pytest.mark.parametrize(("time", "last"), [(5, 2), (40, 2), (6, 1), (40, 1)])
def test_tcn_can_compute_just_its_last_rows(time, last):
    params, found = run(TCN(4), x := draw(2, time, 3), last=last)
    assert_close(found, each(lambda window: oracles.tcn(params, window)[-last:], x))


def test_a_tcn_whose_dilations_share_no_factor_skips_no_row_that_it_needs():
    tcn, x = TCN(4, dilations=(4, 2, 3)), draw(2, 41, 3)
    assert_close(run(tcn, x, last=1)[1], run(tcn, x)[1][:, -1:])


@pytest.mark.parametrize("time", [3, 14, 30])
def test_windows_that_share_their_work_get_what_each_would_alone(time):
    rows = draw(time + 3, 3)
    windows = np.stack([rows[start : start + time] for start in range(4)])
    assert_close(run(SameConv((3, 7)), windows, rows)[1], run(SameConv((3, 7)), windows)[1])
    params, found = run(TCN(4), rows, time=time, method="over_windows")
    assert_close(found.transpose(1, 2, 0), each(lambda window: oracles.tcn(params, window), windows))


def test_gat_survives_huge_logits():
    params, (_, attention) = run(GAT(), x := 300 * draw(2, 6, 4))
    assert_close(attention, each(lambda window: oracles.gat(params, window)[1], x), 1e-3)


def test_gru():
    params, found = run(GRU(5), x := draw(7, 2, 3))
    assert_close(found.swapaxes(0, 1), each(lambda window: oracles.gru(params, window), x.swapaxes(0, 1)))
    assert_close(run(GRU(5), x, last_only=True)[1], found[-1:])


def test_gru_decoder():
    params, found = run(GRUDecoder(5, 3), codes := draw(2, 4), steps=6)
    assert_close(found, each(lambda code: oracles.gru_decoder(params, code, 6), codes))


@pytest.mark.parametrize(("time", "batch", "causal"), [(5, 2, False), (5, 32, False), (5, 32, True), (20, 2, True)])
def test_narrow_attention(time, batch, causal):
    queries, memory = draw(6, time, batch), draw(6, time, batch, seed=2)
    params, (output, maps) = run(NarrowAttention(3, causal=causal), queries, memory)
    assert_close((output.T, maps), each(lambda *x: oracles.narrow_attention(params, *x, causal), queries.T, memory.T))


def test_width_first_layers():
    params, found = run(FeedForward(5, 2), x := draw(6, 4, 3))
    assert_close(found.T, oracles.feed_forward(params, x.T))
    params, found = run(AddNorm(), x, x**2)
    assert_close(found.T, each(lambda window: oracles.layer_norm(params, window + window**2), x.T))


def test_a_linear_map_of_overlapping_windows():
    rows, offset = draw(3, 9), draw(3, 4)
    params, found = run(Linear(5), Overlapping(jax.numpy.asarray(rows), jax.numpy.asarray(offset)))
    assert_close(found.T, each(lambda start: oracles.linear(params, (rows[:, start : start + 4] + offset).T), range(6)))


@pytest.mark.parametrize("width", [1, 6, 7])
def test_positional_encoding(width):
    assert_close(positional_encoding(jax.numpy.zeros((2, 5, width)))[0], oracles.position(5, width))


@pytest.mark.parametrize("channels", [1, 2, 3, 8, 25, 38])
def test_stft_equals_scipy(channels):
    rows = draw(2, 5, channels)
    assert_close(jax.jit(spatial_stft)(rows), oracles.stft(rows), 1e-5)


def test_dropout_is_unbiased_and_independent():
    def dropped(seed, **options):
        layer, key = Dropout(0.3, **options), jax.random.key(seed)
        return np.asarray(layer.apply({}, jax.numpy.ones((50, 40, 50)), rngs={"dropout": key}))

    first, second = dropped(0).ravel(), dropped(1).ravel()
    assert (first == 0).mean() == pytest.approx(0.3, abs=0.005)
    assert first.mean() == pytest.approx(1, abs=0.01)
    for other in (second, np.roll(first, 1), np.roll(first, 64)):
        assert abs(np.corrcoef(first, other)[0, 1]) < 0.015
    spatial = dropped(0, spatial=True)
    assert not np.ptp(spatial, axis=1).any() and np.ptp(spatial) > 0
