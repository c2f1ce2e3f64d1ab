"""Synthetic tables of the kind that people bring, and detectors fitted on them."""

import functools
import pickle

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from mtad_jax import Detector
from tests.helpers import QUICK_NETWORK, tiny_overrides

TRAINING = 2000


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


@functools.cache
def _fitted(model):
    options = {"settings": tiny_overrides(model)} if model == QUICK_NETWORK else {}
    return pickle.dumps(Detector(model, **options).fit(pair(np.random.default_rng(1), TRAINING)))


def fitted(model="auto", **params):
    return pickle.loads(_fitted(model)).set_params(**params)


def new_rows(rows=600):
    return pair(np.random.default_rng(2), TRAINING + rows)[TRAINING:].reset_index(drop=True)


def streamed(stream, frame, size=37):
    pieces = [stream.update_many(frame[start : start + size]) for start in range(0, len(frame), size)]
    return np.concatenate([piece["score"].to_numpy() for piece in pieces])
