"""A channel's new normal: a level or a slope that outlasts the patience moves its expectation, and no other's."""

import numpy as np

from mtad_jax.pipeline import recent, robust
from mtad_jax.pipeline.preprocessing.scaling import compressed
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.trees import Arrays


def fit_unit(block: Block, settings: Settings) -> Arrays:
    """Each channel's centre and spread, in the units of a block's `deviation`."""
    rows = np.where(block.known & block.usable[..., None], block.deviation, np.nan)
    centre = np.where(np.isnan(rows).all(0), block.deviation[0], robust.mean(rows))
    return {"centre": centre, "unit": robust.spread(rows - centre, settings.auto.tail) + settings.auto.floor}


def with_accepted(block: Block, change: np.ndarray) -> Block:
    """With the expectation moved by `change`, in the data's own units. `deviation` stays, for conditions to name."""
    accepted = block.accepted + change
    scaled = compressed(block.deviation + 0.5 - accepted / block.spread)
    return block._replace(season=block.season + change, accepted=accepted, scaled=scaled)


def make_step(settings: Settings) -> Step:
    auto = settings.auto

    def fit(block: Block) -> tuple[Arrays, Block]:
        """Changes are kept in the data's own units, relative to the spread's mean."""
        modes = [np.arange(1 + has_two) for has_two in block.mode.max(0)]
        return fit_unit(block, settings) | {"size": block.spread.mean(0), "modes": np.fromiter(modes, object)}, block

    def init(params: Arrays) -> Arrays:
        shape = (*params["modes"].shape, params["unit"].shape[1])  # each mode has a level of its own
        levels = dict.fromkeys(("level", "slope", "moved"), np.zeros(shape))
        return recent.initial(shape, settings) | levels | {"unseen": np.zeros(shape, np.int32)}

    def next_level(means: np.ndarray, level: np.ndarray, least: np.ndarray) -> np.ndarray:
        """The median of the blocks that have left the level, where most have, on one side."""
        change = recent.median(means) - level
        cells = np.nonzero(np.abs(change) > least)
        blocks, level = np.moveaxis(means, 1, -1)[cells].T, level.copy()
        has_left = (blocks - level[cells]) * np.sign(change[cells]) > np.broadcast_to(least, level.shape)[cells]
        level[cells] = robust.median(np.where(has_left, blocks, np.nan))
        return np.where(np.abs(level) > least, level, 0)

    def with_slopes(means: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A median lags behind growth that has begun or ended since training, and a line doesn't."""
        cells, slope, level = np.nonzero(level), np.zeros(level.shape), level.copy()
        if len(cells[0]):
            end, rise, left = recent.line(np.moveaxis(means, 1, -1)[cells])
            level[cells], slope[cells] = np.where(left**2 < auto.unexplained, [end, rise], [level[cells], slope[cells]])
        return level, slope

    def grown(slope: np.ndarray, block: Block, rows: slice) -> np.ndarray:
        """Since the last block ended."""
        size, numbers = recent.block_rows(block, settings), np.arange(rows.start, rows.stop)[:, None] + block.position
        return slope * ((numbers % size + 0.5) / size)[..., None]

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        relative, unit = block.spread / params["size"], params["unit"]
        left, entities = (block.deviation - params["centre"]) * relative, np.arange(len(unit))
        mode, level, slope, unseen = block.mode.astype(int), state["level"], state["slope"], state["unseen"]
        known = block.known[:, :, None] & (mode[..., None] == np.arange(level.shape[1]))[..., None]
        offsets, moves, moved = np.zeros(left.shape), np.zeros(left.shape, np.float32), state["moved"]
        for rows, ended in recent.patience_blocks(block, settings):
            if level.any():
                cells = entities, mode[rows]
                current = level[cells] + (grown(slope[cells], block, rows) if slope.any() else 0)
                # Far from the new level and nearer to training's, a reading is back at that, for as long as it may be.
                may_return = unseen[cells] < auto.grace * auto.blocks
                is_back = np.abs(left[rows] - current) > np.maximum(
                    auto.far * unit * relative[rows], np.abs(left[rows])
                )
                offsets[rows] = np.where(is_back & may_return, 0, current)
            moves[rows.start], moved = moved[entities, mode[rows.start]] / relative[rows.start], np.zeros(level.shape)
            state = recent.added(state, left[rows, :, None], known[rows], ended)
            if ended.any():
                closed, latest = ended[:, None, None], state["means"][:, -1]
                was_back = (np.abs(latest) < np.abs(latest - level)) & (unseen < auto.grace * auto.blocks)
                lasted = with_slopes(state["means"], next_level(state["means"], level, auto.far * unit[:, None]))
                after = np.where(closed, lasted, [level, slope])
                unseen = np.where(closed, np.where(was_back | (level == 0), 0, unseen + 1), unseen).astype(np.int32)
                # Rows that are back had no offset to lose, and a line that goes on is no move.
                moved = (after[0] - level) * ~was_back * (slope * after[1] == 0)
                level, slope = after
        block = with_accepted(block, offsets * params["size"]) if offsets.any() else block
        return state | {"level": level, "slope": slope, "unseen": unseen, "moved": moved}, block._replace(moves=moves)

    return Step(step, init=init, fit_transform=fit)
