"""Synthetic data with known faults: a server fleet for the demo, and a drifting industrial process."""

from typing import Literal

import numpy as np

from mtad_jax.datasets.recording import Recording
from mtad_jax.metrics import Labels
from mtad_jax.metrics.root_cause import Cause
from mtad_jax.support.decay import decayed_sums
from mtad_jax.support.spans import runs

SERVER_CHANNELS = ("requests", "cpu", "memory", "latency", "errors", "disk_io", "net_in", "net_out")
ProcessFault = Literal["level shift", "variance change", "broken correlation"]

_DAY = 288  # rows of five minutes


def _wander(rng: np.random.Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    """First-order autoregressive noise of unit variance."""
    draws = rng.normal(size=(shape[0] + 200, *shape[1:]))
    return decayed_sums(np.sqrt(1 - memory**2) * draws, memory)[200:]


def _server_faults(length: int) -> list[dict[str, np.ndarray]]:
    """For each kind of fault, the factors by which it multiplies channels."""
    ramp, plateau = np.linspace(0.3, 1, length), np.ones(length)
    return [
        {"cpu": 1.7 * plateau, "latency": 1.5 * plateau},  # a runaway process
        {"memory": 1 + 0.35 * ramp},  # a leak
        {"latency": 1 + 1.2 * ramp, "errors": 1 + 6 * ramp},  # a failing dependency
        {"net_out": 0.35 * plateau},  # a throttled link
        {"disk_io": 2.2 + np.sin(np.arange(length))},  # thrashing
    ]


def server(seed: int, train_days: int = 10, test_days: int = 7) -> Recording:
    """A web server with a daily cycle and a nightly backup. Five kinds of fault strike its test rows."""
    rng = np.random.default_rng(seed)
    split, rows = train_days * _DAY, (train_days + test_days) * _DAY
    time = np.arange(rows)
    load = 1 + 0.45 * np.sin(2 * np.pi * time / _DAY + rng.uniform(0, 6)) + 0.06 * _wander(rng, (rows,), 0.95)
    backup = (time % _DAY >= 30) & (time % _DAY < 36)
    size = rng.uniform(0.7, 1.3)
    clean = [
        900 * size * load,
        8 + 26 * load + 4 * backup,
        52 + 5 * load + 0.6 * _wander(rng, (rows,), 0.995),
        70 + 22 * load**2,
        1.5 * load + 0.5,
        35 + 20 * load + 25 * backup,
        11 * size * load,
        46 * size * load,
    ]
    noise = np.array([0.02, 0.04, 0.004, 0.05, 0.2, 0.07, 0.03, 0.03])
    values = np.column_stack(clean) * np.exp(noise * rng.normal(size=(rows, len(noise))))

    truth, causes = np.zeros(rows - split, bool), []
    slot = len(truth) // 5
    for index, kind in enumerate(rng.permutation(5)):
        length = int(rng.integers(slot // 16, slot // 5))
        start = index * slot + int(rng.integers(slot // 4, slot - length))
        fault = {SERVER_CHANNELS.index(name): factor for name, factor in _server_faults(length)[kind].items()}
        for channel, factor in fault.items():
            values[split + start : split + start + length, channel] *= factor
        truth[start : start + length] = True
        causes.append(Cause(start, start + length, tuple(fault)))
    return Recording(values[:split], values[split:], SERVER_CHANNELS, Labels(truth, causes))


def process(seed: int, fault: ProcessFault) -> Recording:
    """Eight sensors driven by three hidden factors: 400 training rows, and 800 test rows with a 400-row fault.

    Two or three sensors drift, by a trend, a random walk or a slow wave, up to 3 standard deviations in 400 rows.
    """
    rng = np.random.default_rng(seed)
    rows, channels, split = 1200, 8, 400
    factors = _wander(rng, (rows, 6), rng.uniform(0.5, 0.97))
    loadings = rng.normal(size=(3, channels))
    loadings /= np.linalg.norm(loadings, axis=0)
    noise = rng.uniform(0.15, 0.6, channels) * rng.normal(size=(rows, channels))
    values = factors[:, :3] @ loadings + noise
    deviation = values[:split].std(0)

    start, struck = int(rng.integers(520, 700)), rng.choice(channels, rng.integers(1, 4), replace=False)
    during = slice(start, start + 400)
    if fault == "level shift":
        values[during, struck] += (
            rng.choice([-1, 1], len(struck)) * rng.uniform(1.5, 4, len(struck)) * deviation[struck]
        )
    elif fault == "variance change":
        values[during, struck] += rng.normal(size=(400, len(struck))) * deviation[struck] * rng.uniform(1, 2.5)
    else:
        values[during, struck] = factors[during, 3:] @ loadings[:, struck] + noise[during, struck]

    time = np.arange(rows)
    for channel in rng.choice(channels, rng.integers(2, 4), replace=False):
        wave = np.sin(time / rng.uniform(200, 500) + rng.uniform(0, 6))
        shape = [time / split, np.cumsum(rng.normal(size=rows)) / 20, wave][rng.integers(3)]
        values[:, channel] += deviation[channel] * rng.uniform(0.5, 3) * rng.choice([-1, 1]) * shape

    cause = Cause(start - split, start - split + 400, tuple(struck.tolist()))
    truth = (time >= start) & (time < start + 400)
    names = tuple(f"sensor_{channel}" for channel in range(channels))
    return Recording(values[:split], values[split:], names, Labels(truth[split:], [cause]))


def everyday_server(seed: int, train_days: int = 10) -> Recording:
    """`server`, with times and three more faults: a stuck sensor, an empty column, and a backup that doesn't run."""
    whole = server(seed, train_days)
    test, truth = whole.test.copy(), whole.labels.is_anomaly.copy()
    calm = runs(~truth)
    (stuck, _), (empty, _) = calm[np.argsort(np.diff(calm).ravel())[-2:]] + 60
    frozen, gone = (SERVER_CHANNELS.index(name) for name in (("memory", "net_in"), ("cpu", "latency"))[seed % 2])
    if seed % 4 < 2:
        test[stuck : stuck + 70, frozen] = test[stuck, frozen]
    if seed % 4 in (0, 3):
        test[empty : empty + 50, gone] = np.nan
    night = next(day * _DAY + 30 for day in range(2, 7) if not truth[day * _DAY : day * _DAY + 70].any())
    disk = SERVER_CHANNELS.index("disk_io")
    test[night : night + 6, disk] -= 25
    truth[night : night + 6] = True
    labels = Labels(truth, [*whole.labels.causes, Cause(night, night + 6, (disk,))])
    seconds = np.datetime64("2026-01-11", "s").astype(float) + 300 * np.arange(-len(whole.train), len(test))
    return Recording(whole.train, test, whole.channels, labels, None, *np.split(seconds, [len(whole.train)]))
