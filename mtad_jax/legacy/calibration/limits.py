"""Evidence from one channel alone, whose running mean has gone beyond anything that held-out rows showed.

It is as strong among a thousand channels as among three. It watches the levels themselves, and each signed view
that compares rows with training's.
"""

import numpy as np

from mtad_jax.legacy.calibration.effective_samples import uncertainty_factor
from mtad_jax.models.contract import View
from mtad_jax.pipeline.filters import blocks, ewma, recent_median, recent_median_state
from mtad_jax.pipeline.step import Block, Evidence, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_SLOW_SPAN, _QUICK_SPAN, _QUICK_SLACK = 24, 5, 1.5
_LEAST_DEVIATIONS, _LEAST_ROW_DEVIATIONS = 4.2, 3.0  # of the running mean, and of single rows
_LEAST_SHIFT, _LEAST_BREAK = 0.35, 0.1  # of the range: in a level, and in a view
_FOLDS = 5
_SPILL = 0.9  # the quantile of the channels' uncertainties that all share in a view, where each leans on the others
_CREEP_BLOCK, _CREEP_PULL = 25, 0.12
_VIEW = View("limits", weight=3.2)
_FULL_AT = 1.4  # times a limit


def _watched(block: Block) -> np.ndarray:
    """(time, entity, the levels and then each view, target)."""
    chosen = [index for index, view in enumerate(block.views) if view.floor is not None and view.signed]
    if not chosen:  # a network has held-out errors for only some of its training rows, and levels for all
        return block.levels[:, :, None]
    return np.concatenate([block.levels[-len(block.residual) :, :, None], block.residual[:, :, chosen]], axis=2)


def _without_evidence(block: Block) -> Block:
    nothing = np.zeros_like(block.residual[:, :, 0])
    return block.replace(evidence=(*block.evidence, Evidence(_VIEW, nothing[..., 0], nothing, 0.0)))


def _crept_to(level: np.ndarray, means: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A level that follows slow drift, and stands still while the mean is beyond a limit from it: next, and by row."""
    levels = np.empty_like(means)
    for rows, ended in blocks(position, len(means), _CREEP_BLOCK):
        levels[rows] = level
        if ended.any():
            gap = means[rows.stop - 1] - level
            level = level + _CREEP_PULL * np.where(ended[:, None, None] & (np.abs(gap) < 1), gap, 0)
    return level, levels


def make_step(settings: Settings) -> Step | None:
    config = settings.scoring

    def fit(block: Block) -> tuple[Arrays, Block]:
        if not block.levels.size:
            return {}, block
        values = _watched(block)
        centre = values.mean(0, dtype=float)
        means = ewma(values - centre, _SLOW_SPAN, np.zeros_like(centre))
        parts = np.array_split(means, min(_FOLDS, len(means)))
        peaks, squares = np.array([(np.abs(part).max(0), np.square(part).mean(0)) for part in parts]).swapaxes(0, 1)

        def seen(chosen: np.ndarray) -> np.ndarray:
            return np.maximum(peaks[chosen].max(0), _LEAST_DEVIATIONS * np.sqrt(squares[chosen].mean(0)))

        # Where one part of training took several channels beyond the other parts, new rows may too.
        folds = np.arange(len(parts))
        broken = np.max([peaks[fold] / (seen(folds != fold) + config.noise_floor) for fold in folds], axis=0)
        restless = np.maximum(np.sort(broken)[..., -min(2, broken.shape[-1]), None], 1) ** 2
        least = np.array([[_LEAST_SHIFT]] + [[_LEAST_BREAK]] * (centre.shape[1] - 1))
        limit = np.maximum(seen(folds >= 0), np.maximum(_LEAST_ROW_DEVIATIONS * values.std(0), least))
        widening = uncertainty_factor(values)
        widening[:, 1:] = np.maximum(widening[:, 1:], np.quantile(widening[:, 1:], _SPILL, axis=-1, keepdims=True))
        return {"limit_centre": centre, "limit": limit * restless * widening}, _without_evidence(block)

    def init(params: Arrays) -> Arrays:
        zero = np.zeros_like(params["limit"])
        return {"slow": zero, "quick": zero, "crept": zero} | recent_median_state(zero)

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        if not block.levels.size:
            return state, _without_evidence(block)
        ratios = (_watched(block) - params["limit_centre"]) / params["limit"]
        if not block.known.all():
            ratios *= block.known[:, :, None]
        slow, quick = ewma(ratios, _SLOW_SPAN, state["slow"]), ewma(ratios, _QUICK_SPAN, state["quick"])
        state = state | {"slow": slow[-1], "quick": quick[-1]}
        slow, quick = slow.astype(np.float32), quick.astype(np.float32)
        beyond = np.minimum(np.abs(slow), _QUICK_SLACK * np.abs(quick))
        if config.follow_levels:  # the recent level is as normal as training's
            state["crept"], crept = _crept_to(state["crept"], slow, block.position)
            of_median, medians = recent_median(state, ratios.astype(np.float32), block.position)
            state |= of_median
            for recent in (crept, medians):
                beyond = np.minimum(beyond, np.minimum(np.abs(slow - recent), _QUICK_SLACK * np.abs(quick - recent)))
        beyond = beyond.max(-2)
        level = np.minimum(np.maximum((beyond.max(-1) - 1) / (_FULL_AT - 1), 0), 1)
        added = Evidence(_VIEW, level, np.square(np.square(np.minimum(beyond, 1e3))), 0.0)
        return state, block.replace(evidence=(*block.evidence, added))

    return Step(step, init=init, fit_transform=fit) if config.watch_limits else None
