"""The studies' figures. They need Matplotlib, from the `studies` extra."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mtad_jax.errors import InputError
from mtad_jax.support.files import atomic_write


def _figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise InputError("figures need Matplotlib. Run: pip install matplotlib") from error
    return Figure((width, height), layout="constrained")


def _save(figure: Any, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=120)
    print(f"wrote {path}")


def curves(path: Path, title: str, x_label: str, x: Sequence[Any], lines: Mapping[str, Sequence[float | None]]) -> None:
    figure = _figure(6.4, 4)
    axes = figure.subplots()
    for name, values in lines.items():
        axes.plot([str(value) for value in x], np.array(values, float), marker="o", label=name)
    axes.set(title=title, xlabel=x_label, ylim=(0, 1.02))
    axes.grid(alpha=0.3)
    axes.legend()
    _save(figure, path)


def attention_maps(path: Path, title: str, maps: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> None:
    figure = _figure(12, 3.6 * len(maps))
    figure.suptitle(title)
    for row, (name, (before, during)) in zip(figure.subplots(len(maps), 3, squeeze=False), maps.items(), strict=True):
        level = {"cmap": "Blues", "vmin": 0, "vmax": max(before.max(), during.max())}
        reach = np.abs(during - before).max() or 1
        panels = [("before", before, level), ("during", during, level)]
        panels.append(("change", during - before, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}))
        for axes, (when, matrix, style) in zip(row, panels, strict=True):
            figure.colorbar(axes.imshow(matrix, **style), ax=axes)
            axes.set(title=f"{name.replace('_', ' ')}: {when}", xlabel="attended to", ylabel="attending")
    _save(figure, path)
