"""Windows per second, against PyTorch peers in interleaved runs on the same cores if they are installed.

    make bench
    python benchmarks/speed.py --no-peer

docs/performance.md has the method, and what to expect.
"""

import argparse
import contextlib
import statistics
import sys
import tempfile
import typing
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from benchmarks import cases
from benchmarks.sides import ROOT, Side, side
from mtad_jax.cli.arguments import integers, names
from mtad_jax.cli.process import command
from mtad_jax.errors import require, require_known
from mtad_jax.runs.markdown import markdown
from mtad_jax.settings import Parallel
from mtad_jax.support.files import write_json
from mtad_jax.support.machine import core_count
from mtad_jax.support.outputs import require_safe
from mtad_jax.support.progress import log

_PEER_PYTHON = ROOT / ".venv-peers/bin/python"
_AGREEMENT = 1e-4
_THREADS, _PROCESSES = "threads", "processes"


@contextlib.contextmanager
def _peers(name: str, arguments: argparse.Namespace) -> Iterator[dict[str, Side]]:
    """One process with a thread per core, and on a CPU also a process per core, each with its own entities."""
    line, cores = (arguments.peer_python, "-m", "benchmarks.peers.worker", name), core_count()
    with contextlib.ExitStack() as running:
        peers = {}
        if arguments.peer_python:
            peers[_THREADS] = running.enter_context(side([(*line, arguments.entities, cores)]))
        if peers and cores > 1 and peers[_THREADS]("device") == ["cpu"]:
            each = [(*line, max(arguments.entities // cores, 1), 1, core) for core in range(cores)]
            peers[_PROCESSES] = running.enter_context(side(each))
        yield peers


def _largest_difference(name: str, ours: Side, peers: dict[str, Side], scratch: Path) -> float | None:
    """Builds the peers' models. Our own PyTorch versions take our weights, and must then give our results."""
    weights = str(scratch / f"{name}.npz") if peers and cases.CASES[name].peer == cases.TWIN else None
    if weights:
        ours("export", weights)
    found = [difference for peer in peers.values() for difference in peer("load", weights)]
    require(not weights or max(found) < _AGREEMENT, f"{name} differs from its PyTorch version by {found}.")
    return max(found) if weights else None


def _best_batch(call: Side, phase: str, batches: Sequence[int], seconds: float) -> tuple[int, float]:
    """The fastest batch size, and the seconds that it took to compile."""
    compiling = {batch: max(call("prepare", phase, batch)) for batch in batches}
    rates = [{batch: sum(call("rate", phase, batch, seconds / 3)) for batch in batches} for _ in range(2)]
    best = max(batches, key=lambda batch: max(one[batch] for one in rates))
    return best, compiling[best]


def _race(phase: str, ours: Side, peers: dict[str, Side], arguments: argparse.Namespace) -> dict[str, Any]:
    batch, compiling = _best_batch(ours, phase, arguments.batches or ours("batches")[0], arguments.seconds)
    batches = {
        way: _best_batch(peer, phase, arguments.peer_batches, arguments.seconds)[0] for way, peer in peers.items()
    }
    racers = [(ours, batch), *((peer, batches[way]) for way, peer in peers.items())]
    rounds = [
        [sum(call("rate", phase, size, arguments.seconds)) for call, size in racers] for _ in range(arguments.rounds)
    ]
    rate, *theirs = map(statistics.median, zip(*rounds, strict=True))
    found, by_way = {"ours": rate, "batch": batch, "compile_seconds": compiling}, dict(zip(peers, theirs, strict=True))
    if not peers:
        return found | dict.fromkeys(("theirs", "ratio"))
    best = max(by_way, key=by_way.__getitem__)
    found |= {"theirs": by_way[best], "ratio": rate / by_way[best], "peer_batch": batches[best]}
    return found | {"peer_ran_as": best} | {f"theirs_in_{way}": one for way, one in by_way.items()}


def _measure(name: str, arguments: argparse.Namespace, scratch: Path) -> list[dict[str, Any]]:
    line, results = (sys.executable, "-m", "benchmarks.ours", name, arguments.entities, arguments.parallel), []
    with side([line]) as ours, _peers(name, arguments) as peers:
        difference = _largest_difference(name, ours, peers, scratch)
        for phase in cases.PHASES:
            results.append({"case": name, "phase": phase} | _race(phase, ours, peers, arguments))
            log.info("%s, %s: %.0f windows/s", name, phase, results[-1]["ours"])
        (facts,), of_peers = ours("facts"), {way: peer("facts") for way, peer in peers.items()}
    for one in results:
        one |= {"share_of_matmul_peak": one["ours"] * facts[f"{one['phase']}_flops"] / facts["matmul_peak"]}
        one |= {"backend": facts["hardware"]["backend"]}
        one |= {key: facts[key] for key in ("parallel", "matmul_peak", "peak_memory_mb", "hardware", "versions")}
        if workers := of_peers.get(one.get("peer_ran_as", "")):
            one |= {"peer": cases.CASES[name].peer, "largest_difference": difference}
            one |= {f"peer_{key}": value for key, value in workers[0].items()}
            one["peer_peak_memory_mb"] = sum(worker["peak_memory_mb"] for worker in workers)
    return results


def table(results: list[dict[str, Any]]) -> str:
    def both(one: dict[str, Any], field: str) -> str:
        return " / ".join(f"{one[key]:,.0f}" for key in (field, f"peer_{field}") if key in one)

    def cells(one: dict[str, Any]) -> dict[str, str]:
        rates = {"Ours": "ours", "Peer, threads": f"theirs_in_{_THREADS}", "Peer, processes": f"theirs_in_{_PROCESSES}"}
        found = {"Case": one["case"], "Phase": one["phase"]}
        found |= {heading: f"{one[key]:,.0f}" for heading, key in rates.items() if key in one}
        found |= {"Ratio": f"{one['ratio']:.2f}"} if one["ratio"] else {}
        found |= {"Batches": both(one, "batch"), "Compile s": f"{one['compile_seconds']:.0f}"}
        return found | {"Peak MB": both(one, "peak_memory_mb"), "Matmul peak": f"{one['share_of_matmul_peak']:.0%}"}

    return markdown(list(cells(results[0])), [list(cells(one).values()) for one in results])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peer-python", type=Path, help="the peers' interpreter (default: the one of `make bench`)")
    parser.add_argument("--no-peer", action="store_true", help="measure only ourselves, as without that interpreter")
    parser.add_argument("--parallel", choices=typing.get_args(Parallel), default="auto", help="vmap on an accelerator")
    parser.add_argument("--cases", type=names, default=tuple(cases.CASES), metavar="A,B")
    parser.add_argument("--entities", type=int, default=max(cases.ENTITIES, core_count()))
    parser.add_argument("--batches", type=integers, help="ours to try, each compiled (default: by the device)")
    parser.add_argument("--peer-batches", type=integers, default=(16, 32, 64, 128, 256))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.0, help="of each measurement")
    parser.add_argument("--out", type=Path, default=Path("runs/speed.json"))
    arguments = parser.parse_args()
    require_safe({"--out": arguments.out})
    python = (arguments.peer_python or _PEER_PYTHON).absolute()
    require(python.exists() or not arguments.peer_python, f"{python} doesn't exist. Run `make bench`.")
    arguments.peer_python = python if python.exists() and not arguments.no_peer else None
    if not arguments.peer_python:
        log.info("no peer takes part, so there are no ratios. `make bench` installs PyTorch.")
    for name in arguments.cases:
        require_known("case", name, cases.CASES)
    results: list[dict[str, Any]] = []
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.cases:
            results += _measure(name, arguments, Path(scratch))
            write_json(arguments.out, results)
    print(f"{table(results)}Windows per second on {cases.device_line(results[0])}. Wrote {arguments.out}.")


if __name__ == "__main__":
    with command():
        main()
