"""From the names under which formats 1 and 2 kept their arrays and states, to today's."""

from collections.abc import Mapping

import numpy as np

from mtad_jax.pipeline.filters import median_of_blocks
from mtad_jax.pipeline.step import LISTED
from mtad_jax.support.trees import Arrays, by_first_name

# The calibration steps' parameters shared one dict.
_LEARNT = {
    "attribution": "blame_scale",
    "blending": "usual_level level_spread lead_weight usual_score",
    "centring": "centre",
    "decorrelation": "error_scale error_axes error_gains",
    "drift_follower": "jump_size baseline",
    "limits": "limit_centre limit",
    "novelty": "novelty_scale novelty_usual",
    "pooling": "usual_error least_error_spread",
    "prewhitening": "lags",
    "recurrence": "period echo_ceiling echoes",
    "smoothing": "usual",
    "weighing": "onset spread",
    "whitening": "whitener",
}
_STEP_OF = {name: step for step, names in _LEARNT.items() for name in names.split()}
_GROUPS = {"habits": "preprocessing", "conditions": "steps"}
# What stood before the names in each step's state. Those of a step that isn't here had `filters:`, or its own name.
_STATE_PREFIXES = {
    "clock": ("", "latest:"),
    "preparation": ("", "rates:", "phase:"),
    "model": ("",),
    "limits": ("filters:limit_",),
    "novelty": ("filters:novelty_", "filters:"),
    "threshold": ("",),
}
_KEPT_ONLY_IF_USED = ("reading", "read_at", "misfit", "settled", "last_second", "count", "seconds", "values")


def upgraded_name(name: str) -> str:
    """Of one of a saved model's arrays."""
    group, _, rest = name.partition(":")
    return f"{_GROUPS[group]}:{rest}" if group in _GROUPS else name


def calibration_by_step(arrays: Arrays) -> dict[str, Arrays]:
    """From the flat arrays of any format. Formats 1 and 2 didn't list the two steps that learn nothing."""
    by_step = by_first_name(
        {f"{_STEP_OF[name]}:{name}" if name in _STEP_OF else name: part for name, part in arrays.items()}
    )
    unlisted = ("masking", "bias_watch") if arrays.keys() & _STEP_OF else ()
    return by_step | {step: {LISTED: np.array(True)} for step in unlisted}


def upgraded_state(saved: Mapping[str, np.ndarray], initial: Arrays) -> Mapping[str, np.ndarray]:
    """An entity's state, under the names that its `initial` one has."""
    if "clock:position" in saved:
        return saved
    renamed = {"second": "seconds", "row": "values"}  # in the service
    old = {renamed.get(name, name.removeprefix("monitor:")): array for name, array in saved.items()}
    old |= {name.replace("_blocks", "_median"): median_of_blocks(old[name], 0) for name in old if "_blocks" in name}
    state = {}
    for name, array in initial.items():
        step, _, key = name.partition(":")
        earlier = [
            prefix + key for prefix in _STATE_PREFIXES.get(step, ("filters:", f"{step}:")) if prefix + key in old
        ]
        if earlier or key in _KEPT_ONLY_IF_USED:
            state[name] = old[earlier[0]] if earlier else array
    return state
