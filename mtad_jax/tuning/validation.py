"""Chooses a head and a cut on held-out parts, and says whether they clearly beat the untuned detector."""

from typing import NamedTuple

import numpy as np
import scipy

from mtad_jax.tuning.examples import Part

CUTS = np.arange(-6, 8.1, 0.25)  # of the logit
_SMOOTHING, _TIE = 2.0, 0.01  # cuts, over which a merit must hold; and the merit that a more flexible head must add
_BEARABLE, _BEYOND_BEARING = 0.15, 3.0  # of the normal rows flagged; and the further cost of each one beyond that
_RESAMPLES, _DOUBT = 1000, 0.05
_LEAST_GAIN, _LEAST_AGREEMENT = 0.03, 0.1


class Judge:
    """Figures from (..., part, 2) counts of the real and the normal rows flagged, with a weight for each part."""

    def __init__(self, parts: list[Part]) -> None:
        self._totals = np.array([counts_of(part, part.counts) for part in parts])
        owners = np.array([part.entity for part in parts])
        self._order = np.argsort(owners, kind="stable")
        self._firsts = np.flatnonzero(np.diff(owners[self._order], prepend=-1))

    def _by_entity(self, counts: np.ndarray) -> np.ndarray:
        return np.add.reduceat(counts[..., self._order, :], self._firsts, -2)

    def figures(self, counts: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means over entities of F1, of the share of normal rows flagged, and of Cohen's kappa."""
        weights = weights[..., None].astype(float)
        (hits, false), (real, normal) = (
            np.moveaxis(self._by_entity(part * weights), -1, 0) for part in (counts, self._totals)
        )
        presence = self._by_entity(weights)[..., 0] / np.diff(self._firsts, append=len(self._order))
        f1 = 2 * hits / np.maximum(hits + false + real, 1)
        by_chance = 2 * (hits + false) * real / np.maximum((real + normal) * (hits + false + real), 1)

        kappa = (f1 - by_chance) / np.maximum(1 - by_chance, 1e-9)

        def mean(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return (values * presence * (rows > 0)).sum(-1) / np.maximum((presence * (rows > 0)).sum(-1), 1e-9)

        return mean(f1, real), mean(false / np.maximum(normal, 1), normal), mean(kappa, real)

    def merit(self, counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        f1, normal_flagged, _ = self.figures(counts, weights)
        return f1 - normal_flagged - _BEYOND_BEARING * np.maximum(normal_flagged - _BEARABLE, 0)


def counts_of(part: Part, flags: np.ndarray) -> list[int]:
    hits = int(np.count_nonzero(flags & part.is_real))
    return [hits, int(np.count_nonzero(flags & part.counts)) - hits]


def counts_by_cut(part: Part, logits: np.ndarray) -> np.ndarray:
    """From (head, row) logits to (head, cut, 2) counts."""
    cells = 2 * CUTS.searchsorted(logits[:, part.counts]) + ~part.is_real[part.counts]
    counted = np.array([np.bincount(row, minlength=2 * len(CUTS) + 2) for row in cells]).reshape(len(cells), -1, 2)
    return counted[:, ::-1].cumsum(1)[:, -2::-1]


def best_choice(judge: Judge, counts: np.ndarray, weights: np.ndarray) -> tuple[int, float]:
    """The simplest head among those that nearly tie, and its cut, from (head, cut, part, 2) counts."""
    merit = scipy.ndimage.gaussian_filter1d(judge.merit(counts, weights), _SMOOTHING, mode="nearest")
    head = int((merit.max(1) >= merit.max() - _TIE).argmax())
    return head, float(CUTS[merit[head].argmax()])


class Decision(NamedTuple):
    kept: bool
    why: str


def decided(judge: Judge, before: np.ndarray, after: np.ndarray, rng: np.random.Generator) -> Decision:
    """By a paired bootstrap over the parts. Flagging at random can raise F1, so the gain must be beyond chance too."""
    parts = len(before)
    weights = rng.multinomial(parts, np.full(parts, 1 / parts), _RESAMPLES)
    (f1, _, kappa), (tuned_f1, _, tuned_kappa) = (judge.figures(counts, weights) for counts in (before, after))
    gains = judge.merit(after, weights) - judge.merit(before, weights)
    gain = float(judge.merit(after, np.ones(parts)) - judge.merit(before, np.ones(parts)))
    agreed, agrees = np.quantile([kappa, tuned_kappa], _DOUBT, axis=1)
    if max(agreed, agrees) < _LEAST_AGREEMENT:
        return Decision(
            False, "no alerts, tuned or not, clearly agree with the labels. Check that they match the rows."
        )
    if gain < _LEAST_GAIN or agrees < _LEAST_AGREEMENT:
        return Decision(False, "the tuning brings no clear gain on held-out labels.")
    if np.quantile(tuned_f1 - f1, _DOUBT) <= 0 or np.quantile(gains, 2 * _DOUBT) <= 0:
        return Decision(False, "the gain on held-out labels could be chance. More labelled events would settle it.")
    return Decision(True, "it clearly does better on held-out labels.")
