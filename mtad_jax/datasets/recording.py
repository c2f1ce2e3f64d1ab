"""One entity of a benchmark set."""

from dataclasses import dataclass

import numpy as np

from mtad_jax.metrics import Labels


@dataclass(frozen=True)
class Recording:
    """`labels` are the test rows'. `usable` marks the training rows to learn from; None is all."""

    train: np.ndarray
    test: np.ndarray
    channels: tuple[str, ...]
    labels: Labels
    usable: np.ndarray | None = None
    train_seconds: np.ndarray | None = None  # each row's time, where the set has times
    test_seconds: np.ndarray | None = None
