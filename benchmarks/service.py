"""Whether `mtad serve` keeps up with a fleet in a real Prometheus, through its first fit, a refit and a kill.

    python benchmarks/service.py

It takes about ten minutes, on Linux. Prometheus runs on the same cores, and its memory isn't counted.
"""

import argparse
import contextlib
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
from mtad_jax.cli.process import command
from mtad_jax.errors import require
from mtad_jax.runs.markdown import markdown
from mtad_jax.support.files import write_json
from mtad_jax.support.outputs import require_safe
from mtad_jax.support.progress import log

_LONGEST_SECONDS, _PROBE_SECONDS, _SCRAPE_SECONDS, _CALM_STEPS = 1500, 0.1, 5, 3


def _backfill(folder: Path, entities: int, channels: int, step: int, rows: int) -> None:
    """The history runs on into the future, so that nothing need be scraped."""
    seconds = (time.time() // step + np.arange(-rows - 10, _LONGEST_SECONDS // step)) * step
    rng = np.random.default_rng(0)
    load = np.sin(seconds / 600 + rng.uniform(0, 6, (entities, 1)))
    series = (
        (f'metric_{channel}{{instance="host-{entity}"}}', 50 + channel * load[entity] + rng.normal(size=len(seconds)))
        for channel in range(channels)
        for entity in range(entities)
    )
    servers.backfill(folder, seconds, series)


def _megabytes(pid: int) -> float:
    """Resident, with the process that fits."""
    try:
        own = int(Path(f"/proc/{pid}/statm").read_text(encoding="utf-8").split()[1]) * 4096 / 2**20
        children = " ".join(path.read_text(encoding="utf-8") for path in Path(f"/proc/{pid}/task").glob("*/children"))
    except OSError:
        return 0
    return own + sum(_megabytes(int(child)) for child in children.split())


class _Watched:
    def __init__(self, process: subprocess.Popen, url: str) -> None:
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
        found |= {"step_seconds": float(np.median(list(steps - {0}) or [0])), "most_lag_seconds": max(lags)}
        found |= {"healthz_median_ms": 1e3 * np.median(waits), "healthz_worst_ms": 1e3 * max(waits)}
        log.info("%s", found)
        return found


@contextlib.contextmanager
def _service(flags: list[str]) -> Iterator[_Watched]:
    address = servers.free_address()
    line = [sys.executable, "-m", "mtad_jax", "serve", "--listen", address, *flags]
    with subprocess.Popen(line, preexec_fn=lambda: signal.alarm(_LONGEST_SECONDS)) as process:
        try:
            yield _Watched(process, f"http://{address}")
        finally:
            process.kill()


def measure(folder: Path, entities: int, channels: int, step: int, rows: int) -> list[dict[str, Any]]:
    def fits(count: int) -> Callable[[dict[str, float]], bool]:
        return lambda metrics: (
            metrics['fits_total{result="success"}'] + metrics['fits_total{result="failure"}'] >= count
        )

    def caught_up(metrics: dict[str, float]) -> bool:
        return bool(metrics["ready"] and metrics["rows_scored_total"] and not metrics["lag_seconds"])

    _backfill(folder, entities, channels, step, rows)
    with servers.prometheus(folder, servers.free_address(), seconds=_LONGEST_SECONDS) as url:
        flags = ["--state", str(folder / "state"), "--prometheus", url, "--query", '{__name__=~"metric_.*"}']
        flags += ["--step", f"{step}s", "--history", f"{rows * step}s"]
        with _service([*flags, "--refit", f"{_CALM_STEPS * step}s"]) as service:
            phases = [service.phase("The first fit", fits(1))]
            phases.append(service.phase("Between fits", lambda metrics: metrics["fit_running"]))
            phases.append(service.phase("A refit", fits(2)))
            is_whole = service.metrics['entities{state="scored"}'] == entities and not service.metrics["problems"]
            require(is_whole, "not every entity was fitted. The service's output says why.")
        with _service(flags) as service:
            return [*phases, service.phase("From `kill -9` until caught up", caught_up)]


def table(results: dict[str, Any]) -> str:
    cells = "{phase}|{seconds:.0f}|{step_seconds:.1f}|{most_lag_seconds:.0f}|{peak_mb:,.0f}|"
    cells += "{healthz_median_ms:.0f} / {healthz_worst_ms:,.0f}"
    headings = ["Phase", "Seconds", "Seconds a step", "Most lag, s", "Peak MB", "`/healthz` median / worst, ms"]
    return markdown(headings, [cells.format(**one).split("|") for one in results["phases"]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    sizes = {"entities": 1000, "channels": 20, "step": 15, "rows": 480}
    for name, default in sizes.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default {default}")
    parser.add_argument("--out", type=Path, default=Path("runs/service.json"))
    arguments = parser.parse_args()
    require(servers.are_installed(), servers.ABSENT)
    require_safe({"--out": arguments.out})
    results: dict[str, Any] = {name: getattr(arguments, name) for name in sizes}
    with tempfile.TemporaryDirectory() as folder:
        results["phases"] = measure(Path(folder), **results)
    write_json(arguments.out, results)
    print(f"{table(results)}wrote {arguments.out}")


if __name__ == "__main__":
    with command():
        main()
