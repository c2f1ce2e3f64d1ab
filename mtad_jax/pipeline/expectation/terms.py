"""Which channels have each term, for those who put it in words."""

import numpy as np

from mtad_jax.pipeline.expectation.monthly import ANCHORS
from mtad_jax.support.trees import Arrays


def terms_of(learnt: Arrays) -> dict[str, np.ndarray]:
    """From one entity's parameters of the step `expectation`. Terms that no channel has are left out."""
    none = np.empty(0, int)
    seasonal, grouping = learnt.get("week:channels", none), learnt.get("week:grouping", none)
    terms = {
        "modes": np.flatnonzero(learnt.get("modes:weights", none[None]).any(0)),
        "trend": np.flatnonzero(learnt.get("slopes", none)),
        "daily" if learnt.get("is_timed", True) else "cyclic": seasonal[grouping == 0],
        "weekly" if learnt.get("slots") != 1 else "by weekday": seasonal[grouping > 0],
        "monthly": np.sort(np.concatenate([learnt.get(f"{anchor}:channels", none) for anchor in ANCHORS])),
    }
    return {term: channels for term, channels in terms.items() if len(channels)}
