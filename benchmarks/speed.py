"""Windows per second against PyTorch peers, in interleaved runs on the same cores.

    make bench

docs/performance.md has the method, and what to expect.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))

from benchmarks import cases
from mtad_jax.cli.arguments import (
    integers,
    names,
)
from mtad_jax.cli.process import (
    command,
    core_count,
)
from mtad_jax.errors import (
    require,
    require_known,
)
from mtad_jax.runs.markdown import markdown
from mtad_jax.support.files import write_json
from mtad_jax.support.outputs import require_safe
from mtad_jax.support.progress import log

Side = Callable[..., Any]
_AGREEMENT = 1e-4


@contextlib.contextmanager
def side(python: str, module: str, *arguments: object) -> Iterator[Side]:
    """Start a worker, and yield a function that calls its methods by name."""
    line = [python, "-m", module, *map(str, arguments)]
    # JAX would otherwise take most of an accelerator's memory, and leave the peer none.
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | dict(os.environ)
    pipe = subprocess.PIPE
    with subprocess.Popen(line, stdin=pipe, stdout=pipe, text=True, cwd=ROOT, env=environment) as process:

        def call(*request: Any) -> Any:
            assert process.stdin and process.stdout
            print(json.dumps(request), file=process.stdin, flush=True)
            answer = process.stdout.readline()
            require(answer, f"{module} stopped. Its error is above.")
            return json.loads(answer)

        yield call


def _best_batch(call: Side, phase: str, batches: tuple[int, ...], seconds: float) -> tuple[int, float]:
    """The fastest batch size, and the seconds that it took to compile."""
    compiling = {batch: call("prepare", phase, batch) for batch in batches}
    best = max(batches, key=lambda batch: max(call("rate", phase, batch, seconds / 3) for _ in range(2)))
    return best, compiling[best]


def _measure(name: str, arguments: argparse.Namespace, scratch: Path) -> list[dict[str, Any]]:
    case, results = cases.CASES[name], []
    with (
        side(sys.executable, "benchmarks.ours", name, arguments.entities) as ours,
        side(arguments.peer_python, "benchmarks.peers.worker", name, arguments.entities, core_count()) as theirs,
    ):
        weights = str(scratch / f"{name}.npz") if case.peer == cases.TWIN else None
        if weights:
            ours("export", weights)
        difference = theirs("load", weights)
        require(not weights or difference < _AGREEMENT, f"{name} differs from its PyTorch version by {difference}.")
        for phase in cases.PHASES:
            our_batch, compiling = _best_batch(ours, phase, arguments.batches, arguments.seconds)
            their_batch, _ = _best_batch(theirs, phase, arguments.peer_batches, arguments.seconds)
            pairs = [
                (
                    ours("rate", phase, our_batch, arguments.seconds),
                    theirs("rate", phase, their_batch, arguments.seconds),
                )
                for _ in range(arguments.rounds)
            ]
            our_rate, their_rate = map(statistics.median, zip(*pairs, strict=True))
            log.info("%s, %s: %.0f against %.0f windows/s", name, phase, our_rate, their_rate)
            results.append(
                {"case": name, "phase": phase, "peer": case.peer, "ours": our_rate, "theirs": their_rate}
                | {"ratio": our_rate / their_rate, "batch": our_batch, "peer_batch": their_batch}
                | {"compile_seconds": compiling, "largest_difference": difference}
            )
        peer, facts = theirs("facts"), ours("facts")
    return [
        one
        | {"share_of_matmul_peak": one["ours"] * facts[f"{one['phase']}_flops"] / facts["matmul_peak"]}
        | {"backend": facts["hardware"]["backend"]}
        | {key: facts[key] for key in ("matmul_peak", "peak_memory_mb", "hardware", "versions")}
        | {f"peer_{key}": value for key, value in peer.items()}
        for one in results
    ]


def table(results: list[dict[str, Any]]) -> str:
    headings = ["Case", "Phase", "Ours", "Peer", "Ratio", "Batches", "Compile s", "Peak MB", "Matmul peak"]
    cells = (
        "{case}|{phase}|{ours:,.0f}|{theirs:,.0f}|{ratio:.2f}|{batch} / {peer_batch}|{compile_seconds:.0f}|"
        "{peak_memory_mb:,.0f} / {peer_peak_memory_mb:,.0f}|{share_of_matmul_peak:.0%}"
    )
    return markdown(headings, [cells.format(**one).split("|") for one in results])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peer-python", default=str(ROOT / ".venv-peers/bin/python"), help="the peers' interpreter")
    parser.add_argument("--cases", type=names, default=tuple(cases.CASES), metavar="A,B")
    parser.add_argument("--entities", type=int, default=max(cases.ENTITIES, core_count()))
    parser.add_argument("--batches", type=integers, default=(32, 64, 256), help="ours to try; each is compiled")
    parser.add_argument("--peer-batches", type=integers, default=(16, 32, 64, 128, 256))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.0, help="of each measurement")
    parser.add_argument("--out", type=Path, default=Path("runs/speed.json"))
    arguments = parser.parse_args()
    require_safe({"--out": arguments.out})
    arguments.peer_python = str(Path(arguments.peer_python).absolute())
    require(Path(arguments.peer_python).exists(), f"{arguments.peer_python} doesn't exist. Run `make bench`.")
    for name in arguments.cases:
        require_known("case", name, cases.CASES)
    results: list[dict[str, Any]] = []
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.cases:
            results += _measure(name, arguments, Path(scratch))
            write_json(arguments.out, results)
    print(f"{table(results)}Windows per second on {results[0]['backend']}. Wrote {arguments.out}.")


if __name__ == "__main__":
    with command():
        main()
