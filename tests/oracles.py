"""The papers' equations in plain NumPy, for one (time, width) window at a time."""

import jax
import numpy as np
from scipy import signal
from scipy.special import expit as sigmoid
from scipy.special import softmax


def relu(x):
    return np.maximum(x, 0)


def leaky(x):
    return np.where(x > 0, x, 0.2 * x)


def dense(p, x):
    return x @ p["kernel"] + p["bias"]


def mlp(p, x):
    for index in range(len(p) - 1):
        x = relu(dense(p[f"hidden_{index}"], x))
    return dense(p["output"], x)


def conv(kernel, bias, x, offsets):
    out = np.tile(np.asarray(bias, float), (len(x), 1))
    for t in range(len(x)):
        for tap, offset in zip(kernel, offsets, strict=True):
            if 0 <= t + offset < len(x):
                out[t] += x[t + offset] @ tap
    return out


def same_conv(p, x, sizes):
    return np.mean([conv(p[f"kernel_{n}"], p[f"bias_{n}"], x, np.arange(n) - n // 2) for n in sizes], axis=0)


def tcn(p, x):
    for block, dilation in enumerate((1, 2, 4)):
        hidden = x
        for layer in (p[f"conv_{block}_{index}"] for index in range(2)):
            kernel = layer["gain"] * layer["direction"] / np.linalg.norm(layer["direction"], axis=(0, 1))
            hidden = relu(conv(kernel, layer["bias"], hidden, (-2 * dilation, -dilation, 0)))
        x = relu(hidden + dense(p[f"skip_{block}"], x))
    return x


def gat(p, nodes):
    weight = np.asarray(p["weight"]).T.ravel()
    attention = softmax([[leaky(weight @ np.r_[own, other]) for other in nodes] for own in nodes], axis=1)
    return sigmoid(attention @ nodes), attention


def gatv2(p, nodes, project=True):
    def logit(own, other):
        return p["vector"] @ leaky(dense(p["own"], own) + dense(p["other"], other))

    attention = softmax(
        np.array([[logit(own, other) for other in nodes] for own in nodes]) + p.get("pair_bias", 0), axis=1
    )
    return sigmoid(attention @ (dense(p["other"], nodes) if project else nodes)), attention


def gru(p, x):
    state, states = np.zeros(len(p["kernel"])), []
    for row in x:
        (xr, xz, xn), (hr, hz, hn) = (
            np.split(row @ p["input_kernel"] + p["input_bias"], 3),
            np.split(dense(p, state), 3),
        )
        reset, update = sigmoid(xr + hr), sigmoid(xz + hz)
        state = (1 - update) * np.tanh(xn + reset * hn) + update * state
        states.append(state)
    return np.array(states)


def gru_decoder(p, code, steps):
    return dense(p["output"], gru(p["gru"], [code] * steps))


def position(time, width):
    wave = (np.sin, np.cos)
    return np.array([[wave[i % 2](t / 10000 ** (2 * (i // 2) / width)) for i in range(width)] for t in range(time)])


def attention(p, queries, memory, heads, project=dense, causal=False):
    """`heads` lists each head's features."""
    query, key, value = project(p["query"], queries), project(p["key"], memory), project(p["value"], memory)
    mixed, maps = np.zeros_like(query), []
    for own in heads:
        logits = query[:, own] @ key[:, own].T / np.sqrt(len(own))
        maps.append(softmax(np.where(np.tri(len(logits), dtype=bool), logits, -np.inf) if causal else logits, axis=1))
        mixed[:, own] = maps[-1] @ value[:, own]
    return project(p["output"], mixed), np.mean(maps, axis=0)


def linear(p, x):
    return x @ p["kernel"].T + p["bias"]


def feed_forward(p, x):
    return linear(p["output"], relu(linear(p["hidden"], x)))


def narrow_attention(p, queries, memory, causal=False):
    count = queries.shape[1] // 2
    return attention(p, queries, memory, [[head, head + count] for head in range(count)], linear, causal)


def layer_norm(p, x):
    return (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-5) * p["scale"] + p["bias"]


def stft(rows):
    return np.abs(signal.stft(rows, nperseg=rows.shape[-1])[2]).mean(-1)


def softplus(x):
    return np.logaddexp(0, x)


def lstm(p, x):
    cell = state = np.zeros(len(p["kernel"]))
    states = []
    for row in x:
        write, forget, content, read = np.split(dense(p["input"], row) + state @ p["kernel"], 4)
        cell = sigmoid(forget + 1) * cell + sigmoid(write) * np.tanh(content)
        states.append(state := sigmoid(read) * np.tanh(cell))
    return np.array(states)


def slope(function, params, direction, step=1e-6):
    """The derivative of a NumPy function along a direction, which is given for some of the parameters' parts."""

    def moved(by):
        return params | jax.tree.map(
            lambda way, x: x + by * way.astype(float), direction, {k: params[k] for k in direction}
        )

    return (function(moved(step)) - function(moved(-step))) / (2 * step)
