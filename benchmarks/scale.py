"""Time and peak memory of fitting and scoring a synthetic fleet, as entities, rows and channels grow.

    python benchmarks/scale.py

Each point runs in a process of its own.
"""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from benchmarks import cases
from mtad_jax.cli.arguments import add_training, integers, overrides
from mtad_jax.cli.process import command, use_every_core
from mtad_jax.runs.markdown import markdown
from mtad_jax.support.files import write_json
from mtad_jax.support.machine import peak_memory_mb
from mtad_jax.support.outputs import require_safe
from mtad_jax.support.progress import log

_SMALL_ENTITY = (300, 8)  # rows and channels


def measure(
    name: str, changes: dict[str, Any], entities: int, rows: int, channels: int = cases.CHANNELS
) -> dict[str, Any]:
    use_every_core(keep_compiled=False)
    from mtad_jax.models import registry
    from mtad_jax.online.detection import score_series
    from mtad_jax.parallel.devices import resolve_parallel
    from mtad_jax.pipeline.fitting import fit_fleet
    from mtad_jax.runs.run import environment
    from mtad_jax.support.timing import phase, stopwatch
    from mtad_jax.tables import Series

    data = {str(index): one for index, one in enumerate(cases.fleet_rows(entities, 2 * rows, channels))}
    settings = registry.settings_for(name, channels, overrides=changes)
    with stopwatch() as seconds:
        train = {entity: one[:rows] for entity, one in data.items()}
        fleet = fit_fleet(registry.build(name, settings.model), settings, [""] * channels, train)
        with phase("score"):  # both steps end in NumPy arrays, and so wait for the device
            score_series(fleet, {entity: Series.plain(values[rows:]) for entity, values in data.items()})
    point = {"model": name, "entities": entities, "rows": rows, "channels": channels}
    point |= {"peak_memory_mb": peak_memory_mb(), "parallel": resolve_parallel(settings.training.parallel)}
    return point | {part: seconds[part] for part in ("compile", "train", "score", "total")} | environment()


def table(points: list[dict[str, Any]]) -> str:
    cells = "`{model}`|{entities:,}|{rows:,}|{channels:,}|"
    cells += "{compile:.1f}|{train:.1f}|{score:.1f}|{total:.1f}|{peak_memory_mb:,.0f}"
    headings = ["Model", "Entities", "Rows", "Channels", "Compile s", "Train s", "Score s", "Total s", "Peak MB"]
    return markdown(headings, [cells.format(**point).split("|") for point in points])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="dcff-mtad")
    parser.add_argument("--entities", type=integers, default=(1, 28, 280))
    parser.add_argument(
        "--rows", type=int, default=1000, help="to train on and to score; the two least fleets get 10x too"
    )
    parser.add_argument("--widths", type=integers, default=(38, 380, 3800), help="of one entity, under --width-model")
    parser.add_argument("--width-model", default="auto")
    parser.add_argument("--fleets", type=integers, default=(100, 1000, 10_000), help="of 300 x 8, under --width-model")
    parser.add_argument("--out", type=Path, default=Path("runs/scale.json"))
    add_training(parser)
    parser.set_defaults(steps=20)
    arguments, points = parser.parse_args(), []
    require_safe({"--out": arguments.out})
    sizes = [(count, arguments.rows) for count in arguments.entities]
    sizes += [(count, 10 * rows) for count, rows in sizes[:2]]
    runs = [(arguments.model, count, rows, cases.CHANNELS) for count, rows in sizes]
    runs += [(arguments.width_model, 1, arguments.rows, width) for width in arguments.widths]
    for model, *size in runs + [(arguments.width_model, count, *_SMALL_ENTITY) for count in arguments.fleets]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            points.append(fresh.submit(measure, model, overrides(arguments), *size).result())
        log.info("%d entities of %d rows and %d channels: %.0f s", *size, points[-1]["total"])
        write_json(arguments.out, points)
    print(f"{table(points)}On {cases.device_line(points[-1])}. Wrote {arguments.out}.")


if __name__ == "__main__":
    with command():
        main()
