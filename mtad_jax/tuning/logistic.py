"""Ridge-logistic heads on a sample of the labelled rows. The score's own weight is free, and the others shrink to 0."""

from typing import NamedTuple

import numpy as np
import scipy

from mtad_jax.support.spans import runs
from mtad_jax.tuning.examples import Part

# On the features of the whole entity, and on each channel's. They go from a new cut alone to the most flexible head.
PENALTIES = ((np.inf, np.inf), (1.0, np.inf), (0.03, np.inf), (0.3, 0.3), (0.03, 0.03), (0.003, 0.003))
_FEWEST_ROWS, _MOST_ROWS, _SAMPLED = 900, 12_000, 1 / 4  # of the rows, so that it costs about what scoring them did
_MOST_CHANNEL_FEATURES, _MOST_ITERATIONS = 200, 8
_LEAST_SPREAD = 0.05


class Sample(NamedTuple):
    features: np.ndarray
    is_real: np.ndarray
    fold: np.ndarray

    def without(self, fold: int) -> "Sample":
        return Sample._make(part[self.fold != fold] for part in self)


def _importance(mask: np.ndarray) -> np.ndarray:
    """A long event counts for more than a short one, though not in proportion."""
    lengths = np.diff(runs(mask))[:, 0]
    importance = np.zeros(len(mask))
    importance[mask] = np.repeat(lengths**-0.5, lengths)
    return importance


def sampled(parts: list[Part], rng: np.random.Generator) -> Sample:
    """Up to a quarter are real, and as many are false alerts, since those are the rows to tell apart."""
    firsts = np.cumsum([0, *(len(part.counts) for part in parts)])
    size = int(np.clip(_SAMPLED * firsts[-1], _FEWEST_ROWS, _MOST_ROWS))
    normal = [part.counts & ~part.is_real for part in parts]
    strata = (
        ([_importance(part.is_real) for part in parts], size // 4),
        ([_importance(rows & part.was_flagged) for part, rows in zip(parts, normal, strict=True)], size // 4),
        ([1.0 * (rows & ~part.was_flagged) for part, rows in zip(parts, normal, strict=True)], size // 2),
    )
    picks = []
    for chances, most in ((np.concatenate(by_part), most) for by_part, most in strata):
        rows = np.flatnonzero(chances)
        picks.append(rows[np.argsort(rng.exponential(size=len(rows)) / chances[rows])[:most]])
    chosen = np.sort(np.concatenate(picks))
    by_part = np.split(chosen, chosen.searchsorted(firsts[1:-1]))
    pieces = [
        (part.features.values[rows - first], part.is_real[rows - first], np.full(len(rows), part.fold))
        for part, rows, first in zip(parts, by_part, firsts, strict=False)
    ]
    return Sample._make(map(np.concatenate, zip(*pieces, strict=True)))


def ridge_logistic(design: np.ndarray, is_real: np.ndarray, penalty: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The weights that minimise the mean log loss plus half of `penalty` times their squares, by Newton's method."""

    def objective(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logits = design @ weights.astype(design.dtype)
        return np.logaddexp(0, np.where(is_real, -logits, logits)).mean() + penalty @ weights**2 / 2, logits

    weights, (loss, logits) = start, objective(start)
    for _ in range(_MOST_ITERATIONS):
        chance = scipy.special.expit(logits)
        gradient = design.T @ (chance - is_real) / len(design) + penalty * weights
        scaled = design * np.sqrt(chance * (1 - chance))[:, None]
        step = np.linalg.solve(scaled.T @ scaled / len(design) + np.diag(penalty + 1e-5), gradient)
        decrement = gradient @ step
        while (tried := objective(weights - step))[0] > loss and np.abs(step).max() > 1e-6:
            step /= 2
        weights, (loss, logits) = weights - step, tried
        if decrement < 0.02 * loss:  # the step just taken has then left far less
            break
    return weights


def heads(sample: Sample, pooled_count: int) -> np.ndarray:
    """For each of the `PENALTIES`, the features' weights and then the bias."""
    features, is_real, _ = sample
    mean, spread = features.mean(0), features.std(0) + np.float32(_LEAST_SPREAD)
    standard = (features - mean) / spread
    relevance = np.abs(standard[:, pooled_count:].T @ (is_real - is_real.mean()).astype(np.float32))
    used = np.r_[:pooled_count, pooled_count + np.argsort(-relevance, kind="stable")[:_MOST_CHANNEL_FEATURES]]
    design = np.column_stack([np.ones(len(features), np.float32), standard[:, used]])
    found, weights = np.zeros((len(PENALTIES), features.shape[1] + 1)), np.zeros(design.shape[1])
    for head, (on_pooled, on_channels) in zip(found, PENALTIES, strict=True):
        penalty = np.r_[0, 0, np.where(used[1:] < pooled_count, on_pooled, on_channels)]
        free = slice(np.isfinite(penalty).sum())
        weights[free] = ridge_logistic(design[:, free], is_real, penalty[free], weights[free])
        head[used] = weights[1:] / spread[used]
        head[-1] = weights[0] - head[:-1] @ mean
    return found
