"""Arrays as the page's script reads them."""

import base64
from typing import Any

import numpy as np


def floats(values: np.ndarray) -> str:
    return base64.b64encode(np.clip(values, -1e38, 1e38).astype("<f4").tobytes()).decode()


def integers(values: np.ndarray) -> str:
    return base64.b64encode(values.astype("<u4").tobytes()).decode()


def shades(values: np.ndarray) -> dict[str, Any]:
    """A matrix of numbers from 0 to 1, at a byte each."""
    levels = np.round(255 * np.clip(np.nan_to_num(values), 0, 1)).astype(np.uint8)
    return {"width": values.shape[1], "height": values.shape[0], "bytes": base64.b64encode(levels.tobytes()).decode()}
