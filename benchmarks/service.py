"""Whether `mtad serve` keeps up with a fleet, through its first fit, a refit and a kill.

    python benchmarks/service.py

It takes about half an hour, on Linux. A stand-in for Prometheus runs on the same cores, and its memory isn't counted.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import httpx
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from benchmarks import servers
from benchmarks.stand_in import stand_in
from mtad_jax.cli.process import command
from mtad_jax.errors import require
from mtad_jax.runs.markdown import markdown
from mtad_jax.support.files import write_json
from mtad_jax.support.outputs import require_safe
from mtad_jax.support.progress import log

_LONGEST_SECONDS, _PROBE_SECONDS, _SCRAPE_SECONDS, _CALM_STEPS = 7200, 0.25, 10, 2


def _disk_megabytes(folder: Path) -> float:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(OSError):  # a refit may just have removed it
                total += Path(parent, name).stat().st_size
    return total / 2**20


def _megabytes(pid: int) -> float:
    """Resident, with the process that fits."""
    try:
        own = int(Path(f"/proc/{pid}/statm").read_text(encoding="utf-8").split()[1]) * 4096 / 2**20
        children = " ".join(path.read_text(encoding="utf-8") for path in Path(f"/proc/{pid}/task").glob("*/children"))
    except OSError:
        return 0
    return own + sum(_megabytes(int(child)) for child in children.split())


class _Watched:
    def __init__(self, process: subprocess.Popen, url: str, folder: Path) -> None:
        self._folder = folder
        self._process, self._client = process, httpx.Client(base_url=url, trust_env=False, timeout=60)
        self.metrics: dict[str, float] = {}

    def _scrape(self) -> None:
        lines = self._client.get("/metrics").text.splitlines()
        own = (line.rsplit(" ", 1) for line in lines if line.startswith("mtad_") and "entity=" not in line)
        self.metrics = {name.removeprefix("mtad_"): float(value) for name, value in own}

    def phase(self, name: str, is_over: Callable[[dict[str, float]], object]) -> dict[str, Any]:
        started, scraped_at = time.perf_counter(), -np.inf
        waits, memory, steps, lags = list[float](), list[float](), set[float](), list[float]()
        while not (self.metrics and waits and is_over(self.metrics)):
            require(self._process.poll() is None, f"the service ended during {name}. Its output says why.")
            with contextlib.suppress(httpx.ConnectError):
                asked_at = time.perf_counter()
                self._client.get("/healthz").raise_for_status()
                waits.append(time.perf_counter() - asked_at)
                if asked_at - scraped_at >= _SCRAPE_SECONDS:
                    self._scrape()
                    steps.add(self.metrics.get("step_duration_seconds", 0))
                    scraped_at, lags = asked_at, [*lags, self.metrics.get("lag_seconds", 0)]
            memory.append(_megabytes(self._process.pid))
            time.sleep(_PROBE_SECONDS)
        found = {"phase": name, "seconds": time.perf_counter() - started, "peak_mb": max(memory)}
        durations = list(steps - {0}) or [0]
        found |= {"step_seconds": float(np.median(durations)), "worst_step_seconds": max(durations)}
        found |= {"most_lag_seconds": max(lags), "disk_mb": _disk_megabytes(self._folder)}
        found |= {"healthz_median_ms": 1e3 * np.median(waits), "healthz_worst_ms": 1e3 * max(waits)}
        log.info("%s", found)
        return found


@contextlib.contextmanager
def _service(folder: Path, flags: list[str]) -> Iterator[_Watched]:
    address = servers.free_address()
    line = [sys.executable, "-m", "mtad_jax", "serve", "--state", str(folder), "--listen", address, *flags]
    with subprocess.Popen(line, preexec_fn=lambda: signal.alarm(_LONGEST_SECONDS)) as process:
        try:
            yield _Watched(process, f"http://{address}", folder)
        finally:
            process.kill()


def measure(folder: Path, entities: int, channels: int, step: int, rows: int) -> list[dict[str, Any]]:
    def fits(count: int) -> Callable[[dict[str, float]], bool]:
        return lambda metrics: (
            metrics['fits_total{result="success"}'] + metrics['fits_total{result="failure"}'] >= count
        )

    def caught_up(metrics: dict[str, float]) -> bool:
        return bool(metrics["ready"] and metrics["rows_scored_total"] and not metrics["lag_seconds"])

    with stand_in(entities, _LONGEST_SECONDS) as url:
        flags = ["--prometheus", url, *(f"--query=metric_{channel}" for channel in range(channels))]
        flags += ["--step", f"{step}s", "--history", f"{rows * step}s"]
        with _service(folder, [*flags, "--refit", f"{_CALM_STEPS * step}s"]) as service:
            phases = [service.phase("The first fit", fits(1))]
            phases.append(service.phase("Between fits", lambda metrics: metrics["fit_running"]))
            phases.append(service.phase("A refit", fits(2)))
            is_whole = service.metrics['entities{state="scored"}'] == entities and not service.metrics["problems"]
            require(is_whole, "not every entity was fitted. The service's output says why.")
        time.sleep(step)  # so that there is a step to catch up on
        with _service(folder, flags) as service:
            return [*phases, service.phase("From a start after `kill -9` until caught up", caught_up)]


def table(results: dict[str, Any]) -> str:
    cells = "{phase}|{seconds:,.0f}|{step_seconds:.2f} / {worst_step_seconds:.2f}|{peak_mb:,.0f}|{disk_mb:,.0f}|"
    cells += "{healthz_median_ms:.0f} / {healthz_worst_ms:,.0f}"
    headings = ["Phase", "Seconds", "Seconds a step, median / worst", "Peak memory, MB", "Disk, MB"]
    rows = [cells.format(**phase).split("|") for phase in results["phases"]]
    return markdown([*headings, "`/healthz` median / worst, ms"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    sizes = {"entities": 1000, "channels": 20, "step": 60, "rows": 20_160}
    for name, default in sizes.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default {default}")
    parser.add_argument("--out", type=Path, default=Path("runs/service.json"))
    arguments = parser.parse_args()
    require_safe({"--out": arguments.out})
    results: dict[str, Any] = {name: getattr(arguments, name) for name in sizes}
    with tempfile.TemporaryDirectory() as folder:
        results["phases"] = measure(Path(folder), **results)
    write_json(arguments.out, results)
    print(f"{table(results)}wrote {arguments.out}")


if __name__ == "__main__":
    with command():
        main()
