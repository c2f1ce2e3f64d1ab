"""Rows per second of `Stream.update_many` on a fleet's ticks, against the first release's loop over `update`.

    python benchmarks/ticks.py

The release comes from this repository's history.
"""

import argparse
import statistics
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from benchmarks.sides import with_release
from mtad_jax.cli.process import command
from mtad_jax.runs.markdown import markdown
from mtad_jax.support.files import write_json
from mtad_jax.support.outputs import require_safe

RELEASE = "5ecdc37"
_TICKS_A_ROUND = 10  # so that each round holds the same share of the work that is done once a block


def _measure(daily: bool, arguments: argparse.Namespace) -> dict[str, Any]:
    sizes = (arguments.entities, arguments.channels, arguments.history, (arguments.rounds + 1) * (_TICKS_A_ROUND + 1))
    line = (sys.executable, "-P", "-m", "benchmarks.ticker", *sizes, int(daily))
    with with_release(RELEASE, line) as (ours, theirs):
        _, *rounds = (
            ours("rate", _TICKS_A_ROUND, True) + theirs("rate", 1, False) for _ in range(arguments.rounds + 1)
        )
    together, loop = map(statistics.median, zip(*rounds, strict=True))  # without the first, which compiles
    fleet = {"entities": arguments.entities, "channels": arguments.channels, "daily": daily}
    return fleet | {"update_many": together, "released_loop": loop, "ratio": together / loop}


def table(results: list[dict[str, Any]]) -> str:
    cells = "{entities:,} x {channels}|{kind}|{update_many:,.0f}|{released_loop:,.0f}|{ratio:.1f}"
    rows = [cells.format(kind="A daily pattern" if one["daily"] else "Slow waves", **one).split("|") for one in results]
    return markdown(["Fleet", "Readings", "`update_many`", f"{RELEASE}'s loop", "Ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--entities", type=int, default=300)
    parser.add_argument("--channels", type=int, default=20)
    parser.add_argument("--history", type=int, default=500, help="rows to fit each entity on")
    parser.add_argument("--rounds", type=int, default=21)
    parser.add_argument("--out", type=Path, default=Path("runs/ticks.json"))
    arguments = parser.parse_args()
    require_safe({"--out": arguments.out})
    results = [_measure(daily, arguments) for daily in (False, True)]
    write_json(arguments.out, results)
    print(f"{table(results)}wrote {arguments.out}")


if __name__ == "__main__":
    with command():
        main()
