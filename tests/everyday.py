"""Synthetic tables of the kind that people bring."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from mtad_jax import Detector


def times(rows, step, start="2024-01-01"):  # a Monday
    return pd.date_range(start, periods=rows, freq=step)


def table(at, **columns):
    return pd.DataFrame({"time": at, **columns})


def wave(at, depth=0.4):
    return 1 + depth * np.sin(2 * np.pi * (at.hour + at.minute / 60 - 9) / 24).to_numpy()


def slow(rng, rows, memory=0.9):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=rows + 300))[300:]


def pair(rng, rows, step="10min", **more):
    return table(times(rows, step), flow=50 + slow(rng, rows), heat=70 + rng.normal(0, 0.5, rows), **more)


def run(frame, training, **options):
    """The detector, its result, and a flag for each row of `frame`."""
    detector = Detector(**options).fit(frame[:training])
    result = detector.detect(frame[training:])
    return detector, result, np.r_[np.zeros(training, bool), result.is_anomaly]
