"""What a channel would read, given the others: its conditional mean under the covariance of training rows."""

import numpy as np

from mtad_jax.support.trees import Arrays

_MOST_ITERATIONS = 8  # of conjugate gradients, which are exact for as many unknown channels


def fit_relations(history: np.ndarray, floor: float) -> Arrays:
    """Shrunk by the channels for each row, or few rows would show relations that are only chance."""
    centre, (rows, channels) = history.mean(0), history.shape
    covariance = (centred := (history - centre).astype(float)).T @ centred / rows
    shrinkage = np.diag(covariance) * (channels / rows) ** 2 + (floor / 2) ** 2
    precision = np.linalg.inv(covariance + np.diag(shrinkage))
    unit = np.diag(precision) ** -0.5  # the spread of each channel about its conditional mean
    parts = {"centre": centre, "unit": unit, "precision": precision * np.outer(unit, unit)}
    return {name: part.astype(np.float32) for name, part in parts.items()}


def _times(values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return (values.swapaxes(0, 1) @ matrices).swapaxes(0, 1)


def relation_residuals(params: Arrays, scaled: np.ndarray) -> np.ndarray:
    """Each (time, entity, channel) reading less its conditional mean, in `unit`s."""
    return _times((scaled - params["centre"]) / params["unit"], params["precision"])


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 1e-10)[..., None]


def conditional_means(params: Arrays, scaled: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """`scaled`, with its `unknown` cells replaced. All the rows are solved at once, whichever cells each lacks."""
    precision = params["precision"]
    solution = np.where(unknown, 0, (scaled - params["centre"]) / params["unit"])
    residual = direction = -_times(solution, precision) * unknown
    for _ in range(min(int(unknown.sum(-1).max()), _MOST_ITERATIONS)):
        size, image = np.vecdot(residual, residual), _times(direction, precision) * unknown
        length = _ratio(size, np.vecdot(direction, image))
        solution, residual = solution + length * direction, residual - length * image
        direction = residual + _ratio(np.vecdot(residual, residual), size) * direction
    return np.where(unknown, solution * params["unit"] + params["centre"], scaled)
