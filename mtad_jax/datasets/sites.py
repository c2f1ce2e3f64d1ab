"""Synthetic sites for work on tuning: tens of entities, whose faults resemble each other and whose nuisances do too."""

from typing import NamedTuple

import numpy as np

from mtad_jax.support.decay import decayed_sums


class Site(NamedTuple):
    """Sizes are in each channel's standard deviations, and lengths in rows. Pairs are ranges to draw from."""

    entities: int
    channels: int
    train_rows: int
    test_rows: int
    period: int  # of the load's cycle
    faults: int  # for each entity
    fault_kinds: int
    fault_size: tuple[float, float]
    fault_rows: tuple[int, int]
    nuisances: int  # harmless changes for each entity, which aren't labelled
    nuisance_size: tuple[float, float]
    drift: float  # of a fifth of the channels, over the test rows


SITES = {
    "servers": Site(12, 20, 2000, 2500, 288, 6, 3, (1.5, 10), (8, 50), 10, (3, 12), 1.0),
    "services": Site(24, 30, 1000, 1500, 200, 3, 4, (1, 6), (10, 60), 4, (2, 8), 2.0),
    "pumps": Site(30, 8, 400, 750, 50, 1, 3, (0.7, 4), (200, 350), 1, (2, 5), 5.0),
    "databases": Site(40, 60, 300, 200, 60, 1, 5, (1, 8), (30, 70), 1, (2, 8), 0.5),
}


class _Kind(NamedTuple):
    shift: np.ndarray  # of each channel
    noise: np.ndarray
    is_ramp: bool


def _kind(rng: np.random.Generator, channels: int) -> _Kind:
    touched = rng.permutation(channels) < rng.integers(1, max(channels // 5, 2) + 1)
    shift = touched * rng.choice([-1, 1], channels, p=[0.3, 0.7]) * rng.uniform(0.5, 1, channels)
    return _Kind(shift, touched * rng.choice([0, 0.5], p=[0.6, 0.4]), bool(rng.random() < 0.3))


def _wandering(rng: np.random.Generator, shape: tuple[int, int], kept: float) -> np.ndarray:
    return decayed_sums(rng.normal(0, (1 - kept**2) ** 0.5, shape), kept)


def _add(rng: np.random.Generator, rows: np.ndarray, kind: _Kind, size: tuple[float, float]) -> None:
    """Each occurrence differs in size, and in how far each channel takes part."""
    scale = np.exp(rng.uniform(*np.log(size))) * rng.lognormal(0, 0.3, rows.shape[1])
    course = np.linspace(0.2, 1.5, len(rows))[:, None] if kind.is_ramp else 1
    rows += scale * course * (kind.shift + kind.noise * rng.standard_normal(rows.shape))


def synthetic_site(site: Site, seed: int) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each entity's training rows, test rows and test labels."""
    rng, rows, channels = np.random.default_rng(seed), site.train_rows + site.test_rows, site.channels
    faults, nuisances = ([_kind(rng, channels) for _ in range(count)] for count in (site.fault_kinds, 3))
    loadings, drifts, found = rng.normal(0, 0.5, (3, channels)), rng.random(channels) < 0.2, {}
    for number in range(site.entities):
        factors = _wandering(rng, (rows, 3), 0.95)
        factors[:, 0] = 0.3 * factors[:, 0] + 1.4 * np.sin(2 * np.pi * (np.arange(rows) / site.period + rng.random()))
        noise = 0.4 * rng.standard_t(5, (rows, channels)) + 0.3 * _wandering(rng, (rows, channels), 0.9)
        values = factors @ (loadings * rng.lognormal(0, 0.2, loadings.shape)) + noise
        test, labels = values[site.train_rows :], np.zeros(site.test_rows, bool)
        test += np.outer(np.linspace(0, site.drift, len(test)), drifts * rng.standard_normal(channels))
        for start in rng.integers(0, len(test), site.nuisances):
            _add(rng, test[start : start + rng.integers(3, 30)], nuisances[rng.integers(3)], site.nuisance_size)
        for stretch in np.array_split(np.arange(len(test)), site.faults):
            length = rng.integers(*site.fault_rows)
            start = rng.integers(stretch[0] + len(stretch) // 5, stretch[-1] - length)
            _add(rng, test[start : start + length], faults[rng.integers(len(faults))], site.fault_size)
            labels[start : start + length] = True
        values = values * rng.lognormal(0, 1, channels) + rng.normal(50, 10, channels)
        found[f"entity-{number}"] = values[: site.train_rows], values[site.train_rows :], labels
    return found
