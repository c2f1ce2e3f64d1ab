"""Hides from the model what `direction` and `min_change` say doesn't matter, and the channels that are missing.

A far reading that doesn't matter is replaced by what the other channels imply. So it doesn't disturb their
relations. When the channel returns, its part of the model's window starts afresh, so the return is no surprise.
`discounting` deals with the nearer readings.
"""

from collections.abc import Sequence

import numpy as np

from mtad_jax.pipeline.controls.departure import USUAL_SPREADS, departure
from mtad_jax.pipeline.controls.imputing import conditional_means, relation_residuals
from mtad_jax.pipeline.filters import between, earlier, ewma, run_lengths
from mtad_jax.pipeline.step import Block, Step
from mtad_jax.settings import Settings
from mtad_jax.support.alert_settings import DIRECTIONS
from mtad_jax.support.by_channel import value_for
from mtad_jax.support.trees import Arrays

_LONG_GAP = 10  # rows; through a shorter one a channel holds its last reading


def make_step(settings: Settings, channels: Sequence[str]) -> Step | None:
    alerts, far = settings.alerts, settings.auto.far
    sign = np.array([DIRECTIONS[value_for(alerts.direction, name) or "both"] for name in channels])
    sizes = [value_for(alerts.min_change, name) or "0" for name in channels]
    size, is_share = np.array([[float(text.removesuffix("%")), text.endswith("%")] for text in sizes]).T

    def imputed(params: Arrays, scaled: np.ndarray, unknown: np.ndarray) -> np.ndarray:
        if not len(rows := np.flatnonzero(unknown.any((1, 2)))):
            return scaled
        low, high = params["middle"] - far * params["below"], params["middle"] + far * params["above"]
        implied, scaled = conditional_means(params, scaled[rows], unknown[rows]), scaled.copy()
        scaled[rows] = np.where(unknown[rows], between(implied, low, high), implied)
        return scaled

    def judged(
        params: Arrays, state: Arrays, block: Block, is_read: np.ndarray, is_absent: np.ndarray
    ) -> tuple[np.ndarray, Block]:
        """Marks the cells to hide, and tells `discounting` how far the others count. It updates `state`."""
        (away, spreads), unit = (
            departure(params, block),
            params["span"] * (block.widening if block.widening.size else 1),
        )
        least = np.where(is_share, np.abs(block.readings - away * unit) * size / 100, size)
        is_small = np.abs(away * unit) < least
        is_idle = is_read & (is_small | (sign * spreads < 0))
        muted = is_idle & (np.abs(spreads) > far)
        # Among closely related channels, a move within the usual range can be far out of step too.
        out_of_step = relation_residuals(params, imputed(params, block.scaled, muted | is_absent))
        is_far, is_little = np.abs(out_of_step) > far, np.abs(out_of_step * params["unit"] * unit) < least
        muted |= is_idle & is_far & (np.abs(spreads) > 1) & (is_little | (sign * out_of_step < 0))
        is_large = np.where(np.abs(spreads) > USUAL_SPREADS, ~is_small, is_far & ~is_little)
        # By the recent mean too, or a fault that is noisy or is ending would be cut into many events.
        along = between(sign * spreads, 0, settings.auto.wild).astype(np.float32)
        lately = ewma(along, settings.auto.quick_span, state["along"], np.float32)
        state["along"], along = lately[-1], np.maximum(along, lately - 1)
        weight = np.where(sign, np.minimum(2 * along / USUAL_SPREADS, 1), 1) * ~muted
        weight *= (is_read | ((sign == 0) & (size == 0))) & ~(is_small & (np.abs(spreads) > USUAL_SPREADS))
        return muted, block.replace(weight=weight.astype(np.float32), least_error=np.where(is_large, 0, least))

    def init(params: Arrays) -> Arrays:
        """A channel that hasn't had a reading yet has no last one to hold."""
        flags = dict.fromkeys(("hidden", "accepted"), np.zeros(shape := params["span"].shape, bool))
        return flags | {"empty": np.full(shape, _LONG_GAP, np.int32), "along": np.zeros(shape, np.float32)}

    def step(params: Arrays, state: Arrays, block: Block) -> tuple[Arrays, Block]:
        state, is_read = dict(state), np.isfinite(block.readings)
        empty = np.minimum(run_lengths(~is_read, state["empty"]), _LONG_GAP)
        hidden = ((empty == _LONG_GAP) | params["unseen"]) & alerts.allow_missing
        if alerts.discounts_evidence:
            muted, block = judged(params, state, block, is_read, hidden)
            hidden |= muted
        known = (block.known if block.known.size else is_read) & ~hidden
        scaled, renewed = imputed(params, block.scaled, hidden), earlier(hidden, state["hidden"]) & ~hidden
        # A change that doesn't matter may have lasted, and become the new normal. Its end is a return too.
        is_accepted = sign * block.accepted < 0 if block.accepted.size else np.zeros(hidden.shape, bool)
        renewed |= earlier(is_accepted, state["accepted"]) & ~is_accepted
        state |= {"empty": empty[-1], "hidden": hidden[-1], "accepted": is_accepted[-1]}
        return state, block.replace(scaled=scaled, known=known, renewed=renewed)

    return Step(step, init=init) if alerts.discounts_evidence or alerts.allow_missing else None
