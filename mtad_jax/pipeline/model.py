"""The step that runs the model. It alone has no `fit`, because the trainer takes a whole fleet at once."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from mtad_jax.pipeline import lead_in
from mtad_jax.pipeline.filters import between, earlier
from mtad_jax.pipeline.preprocessing.scaling import Scaler, compressed, expanded
from mtad_jax.pipeline.stacking import stack
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.pipeline.windows import FleetScorer
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays

_LARGEST_SCORE, _LARGEST_RESIDUAL = 1e30, 1e3


def _clipped(rows: np.ndarray, params: Arrays, entities: int | slice = slice(None)) -> np.ndarray:
    """Those entities' (..., time, channel) rows within their bounds. The earlier steps set none."""
    if "bounds" not in params:
        return rows
    bounds = params["bounds"][entities]
    return between(rows, bounds[..., :1, :], bounds[..., 1:, :])


def make_step(settings: Settings, scorer: FleetScorer) -> Step:
    """The parameters are each entity's `history`, clock and scaler. Its weights stay on the devices, in `scorer`."""
    window, kind = settings.model.window, settings.scoring.lead_in
    first_kind = "shifted" if settings.data.one_model else kind
    targets = slice(None) if settings.model.targets is None else list(settings.model.targets)

    def init(params: Arrays) -> Arrays:
        return {
            "recent": np.array([rows[-window:] for rows in params["history"]]),
            "last_second": params["last_second"],
        }

    def fresh_starts(params: Arrays, state: Arrays, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Marks the rows that don't follow the one before them, be that training's last, and gives the last time."""
        timed = np.isfinite(block.seconds[0] + params["interval"]) & (kind == "bridge")
        steps = block.seconds - earlier(block.seconds, state["last_second"])
        fresh = timed & (steps > lead_in.LONGEST_STEP * params["interval"])
        fresh[0] |= (block.position == 0) & (~timed | (steps[0] <= 0) | settings.data.one_model)
        if block.resumes.size:
            fresh |= block.resumes
        return fresh, np.where(timed, block.seconds[-1], state["last_second"])

    def stretches_of(
        params: Arrays, entity: int, whole: np.ndarray, block: Block, fresh: np.ndarray
    ) -> Iterator[tuple]:
        """Each one's first row, and its rows with their window: a lead-in at a fresh start, or one that has moved."""
        moves = block.moves[:, entity] if block.moves.size else np.zeros((len(fresh), 1))
        renewed = fresh[:, None] | (block.renewed[:, entity] if block.renewed.size else False)
        stretch, is_timed = whole[:window], not np.isnan(block.seconds[0, entity])
        starts = np.flatnonzero(renewed.any(1) | moves.any(1)).tolist()
        for start, stop in itertools.pairwise(sorted({0, len(fresh), *starts})):
            stretch = np.concatenate([stretch[-window:], whole[window + start : window + stop]])
            if (moved := moves[start] != 0).any():
                stretch[:window, moved] = compressed(expanded(stretch[:window, moved]) - moves[start, moved])
            if renewed[start].any():
                first = _clipped(stretch[window : window + 1], params, entity)[0]
                history, is_first = params["history"][entity], block.position[entity] + start == 0
                rows = (
                    lead_in.of_kind(first_kind, history, first, window, is_timed)
                    if is_first
                    else lead_in.bridge(history, first, window)
                )
                np.copyto(stretch[:window], rows, where=renewed[start])
            yield start, stretch

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        (rows, entities), (fresh, last_second) = block.seconds.shape, fresh_starts(params, state, block)
        series = np.concatenate([state["recent"], block.scaled.swapaxes(0, 1)], axis=1)
        # A wild reading enters windows clipped, so that it doesn't spoil the rows after it.
        tame = _clipped(series, params)
        stretches = [[given] for given in zip(params["member"].tolist(), block.position.tolist(), tame, strict=True)]
        is_cut = fresh.any(0)
        for by_channel in (block.moves, block.renewed):
            is_cut |= by_channel.any((0, 2)) if by_channel.size else False
        recent = series[:, -window:].copy() if is_cut.any() else series[:, -window:]
        for entity in np.flatnonzero(is_cut).tolist():
            member, position, _ = stretches[entity].pop()
            for start, stretch in stretches_of(params, entity, series[entity], block, fresh[:, entity]):
                stretches[entity].append((member, position + start, _clipped(stretch, params, entity)))
            recent[entity] = stretch[-window:]
        errors = scorer.errors(itertools.chain(*stretches))
        error, residual = (part.reshape(entities, rows, *part.shape[1:]).swapaxes(0, 1) for part in errors)

        # An overflow inside a network must raise an alert, not poison the filters.
        residual = np.fmax(np.fmin(residual, _LARGEST_RESIDUAL, order="C"), -_LARGEST_RESIDUAL)
        levels, seen = block.scaled[..., targets], tame[:, window:, targets].swapaxes(0, 1)
        error = np.fmin(error + np.square(excess := levels - seen), _LARGEST_SCORE, order="C")
        predicted = Scaler._make(map(params.get, Scaler._fields)).unscale(seen - residual[:, :, 0], targets)
        if block.widening.size:
            predicted += (predicted - params["mean"][:, targets]) * (block.widening[..., targets] - 1)
        paper_score = error.sum(-1)
        block = block.replace(
            residual=residual,
            views=scorer.model.views,
            levels=levels,
            excess=excess,
            known=(block.known if block.known.size else np.isfinite(block.readings))[..., targets],
            moves=block.moves[..., targets] if block.moves.size else block.moves,
            expected=predicted + block.season[..., targets],
            paper_score=paper_score,
            contribution=error,
            parts={"error": paper_score},
        )
        return {"recent": recent, "last_second": last_second}, block

    return Step(step, init=init, stack=functools.partial(stack, unpadded=["history"]))
