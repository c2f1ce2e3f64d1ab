"""The figures of runs and studies."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mtad_jax.support.files import atomic_write

_MOST_THIN_LINES = 200


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure  # slow to import

    return Figure((width, height), layout="constrained")


def _literal(text: str) -> str:
    """A user's name, which Matplotlib mustn't read as mathematics."""
    return text.replace("$", r"\$")


def _write(figure: Any, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=120)


def _save(figure: Any, path: Path) -> None:
    _write(figure, path)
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


def _with_median(axes: Any, runs: Sequence[Mapping[str, np.ndarray]], column: str, label: str, thin: bool) -> None:
    """A run that stopped early counts with its last value from there on."""
    steps = np.unique(np.concatenate([run["step"] for run in runs]))
    median = np.median([np.interp(steps, run["step"], run[column]) for run in runs], axis=0)
    (line,) = axes.plot(steps, median, linewidth=2, label=_literal(label), zorder=3)
    for run in runs[:_MOST_THIN_LINES] if thin and len(runs) > 1 else ():
        axes.plot(run["step"], run[column], color=line.get_color(), linewidth=0.5, alpha=0.25)


def loss_curves(path: Path, title: str, runs: Sequence[Mapping[str, np.ndarray]]) -> None:
    """Each of `runs` is one entity under one seed, with `step`, `loss`, `validation_loss` and the loss's terms."""
    terms = [name for name in (runs[0] if runs else ()) if name not in ("step", "loss", "validation_loss")]
    panels = {"Loss": {"loss": "training", "validation_loss": "validation"}}
    panels |= {"Its terms, in training": dict(zip(terms, terms, strict=True))} if len(terms) > 1 else {}
    figure = _figure(6 * len(panels), 4.2)
    figure.suptitle(_literal(title) + f": medians of {len(runs)} curves" * (len(runs) > 1))
    for axes, (name, columns) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        for column, label in columns.items() if runs else ():
            _with_median(axes, runs, column, label, thin=name == "Loss")
        is_positive = all((run[column] > 0).all() for run in runs for column in columns)
        axes.set(title=name, xlabel="step", yscale="log" if is_positive else "linear")
        axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.3)
        if runs:
            axes.legend()
    _write(figure, path)


def critical_difference_diagram(
    path: Path, title: str, ranks: Mapping[str, float], cliques: Sequence[tuple[int, int]], critical: float
) -> None:
    """Demšar's diagram. `ranks` come best first, and a bar joins the places of each of `cliques`."""
    count, places = len(ranks), list(ranks.values())
    on_the_left, first_label = (count + 1) // 2, 0.9 + 0.45 * len(cliques)
    figure = _figure(9, 1.9 + 0.3 * (first_label + on_the_left))
    axes, margin = figure.subplots(), 0.08 * (count - 1)
    for index, (name, rank) in enumerate(ranks.items()):
        is_left = index < on_the_left
        depth, end = first_label + min(index, count - 1 - index), 1 - margin if is_left else count + margin
        axes.plot([rank, rank, end], [0, depth, depth], color="0.3", linewidth=1, clip_on=False)
        side = {"xytext": (-4 if is_left else 4, 0), "ha": "right" if is_left else "left", "va": "center"}
        axes.annotate(f"{_literal(name)} ({rank:.2f})", (end, depth), textcoords="offset points", **side)
    for index, (first, last) in enumerate(cliques):
        ends = [places[first] - margin / 6, places[last] + margin / 6]
        axes.plot(ends, [0.5 + 0.45 * index] * 2, color="C0", linewidth=4, solid_capstyle="round")
    bottom = first_label + on_the_left + 0.4
    axes.plot([1, 1 + min(critical, count - 1)], [bottom] * 2, color="0.5", marker="|")
    axes.text(1, bottom - 0.2, f"Nemenyi's critical difference: {critical:.2f}", color="0.4", fontsize=9)
    axes.set(xlim=(1 - margin, count + margin), ylim=(bottom + 0.3, 0), xticks=range(1, count + 1), yticks=[])
    axes.xaxis.tick_top()
    axes.spines[["left", "right", "bottom"]].set_visible(False)
    figure.suptitle(
        f"{_literal(title)}\nA bar joins neighbours of which no two differ. The table has every pair.", size=11
    )
    _save(figure, path)
