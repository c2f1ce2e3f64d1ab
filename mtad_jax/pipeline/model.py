"""The step that runs the model. It alone has no `fit`, because the trainer takes a whole fleet at once."""

import functools
import itertools

import numpy as np

from mtad_jax.pipeline import lead_in
from mtad_jax.pipeline.preprocessing.scaling import Scaler
from mtad_jax.pipeline.stacking import stack
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.pipeline.windows import FleetScorer
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_LONGEST_STEP = 5.5  # intervals, between rows that follow each other
_LARGEST_SCORE, _LARGEST_RESIDUAL = 1e30, 1e3


def make_step(settings: Settings, scorer: FleetScorer) -> Step:
    """The parameters are each entity's `history`, clock and scaler. Its weights stay on the devices, in `scorer`."""
    window, kind = settings.model.window, settings.scoring.lead_in
    targets = slice(None) if settings.model.targets is None else list(settings.model.targets)

    def init(params: Arrays) -> Arrays:
        return {
            "recent": np.array([rows[-window:] for rows in params["history"]]),
            "last_second": params["last_second"],
        }

    def fresh_starts(params: Arrays, state: Arrays, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Marks the rows that don't follow the one before them, be that training's last, and gives the last time."""
        timed = np.isfinite(block.seconds[0] + params["interval"]) & (kind == "bridge")
        steps = block.seconds - np.concatenate([state["last_second"][None], block.seconds[:-1]])
        fresh = timed & (steps > _LONGEST_STEP * params["interval"])
        fresh[0] |= (block.position == 0) & (~timed | (steps[0] <= 0))
        return fresh, np.where(timed, block.seconds[-1], state["last_second"])

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        (rows, entities), (fresh, last_second) = block.seconds.shape, fresh_starts(params, state, block)
        series = np.concatenate([state["recent"], block.scaled.swapaxes(0, 1)], axis=1)
        stretches = [[given] for given in zip(params["member"].tolist(), block.position.tolist(), series, strict=True)]
        recent = series[:, -window:].copy() if fresh.any() else series[:, -window:]
        for entity in np.flatnonzero(fresh.any(0)).tolist():
            (member, position, whole), timed = stretches[entity].pop(), not np.isnan(block.seconds[0, entity])
            for start, stop in itertools.pairwise(sorted({0, rows, *np.flatnonzero(fresh[:, entity]).tolist()})):
                stretch = whole[start : window + stop].copy()
                if fresh[start, entity]:
                    stretch[:window] = lead_in.of_kind(kind, params["history"][entity], stretch[window], window, timed)
                stretches[entity].append((member, position + start, stretch))
            recent[entity] = stretch[-window:]
        errors = scorer.errors(itertools.chain(*stretches))
        error, residual = (part.reshape(entities, rows, *part.shape[1:]).swapaxes(0, 1) for part in errors)

        # An overflow inside a network must raise an alert, not poison the filters.
        error = np.fmin(error, _LARGEST_SCORE, order="C")
        residual = np.fmax(np.fmin(residual, _LARGEST_RESIDUAL, order="C"), -_LARGEST_RESIDUAL)
        levels, paper_score = block.scaled[..., targets], error.sum(-1)
        expected = Scaler._make(map(params.get, Scaler._fields)).unscale(levels - residual[:, :, 0], targets)
        block = block._replace(
            residual=residual,
            views=scorer.model.views,
            levels=levels,
            known=np.isfinite(block.readings[..., targets]),
            expected=expected + block.season[..., targets],
            paper_score=paper_score,
            contribution=error,
            parts={"error": paper_score},
        )
        return {"recent": recent, "last_second": last_second}, block

    return Step(step, init=init, stack=functools.partial(stack, unpadded=["history"]))
