"""Real Prometheus, Alertmanager and VictoriaMetrics on loopback, for the tests. Each stops by itself in the end."""

import contextlib
import shutil
import socket
import subprocess
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import httpx
import numpy as np

PROGRAMS = ("prometheus", "promtool", "prometheus-alertmanager", "victoria-metrics", "timeout")
ABSENT = "a server isn't installed. On Debian: apt-get install prometheus prometheus-alertmanager victoria-metrics"
_TO_NOBODY = "route: {receiver: nobody}\nreceivers: [{name: nobody}]\n"


def are_installed() -> bool:
    return all(map(shutil.which, PROGRAMS))


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def answers(url: str) -> bool:
    try:
        return httpx.get(url, trust_env=False).is_success
    except httpx.TransportError:
        return False


def backfill(folder: Path, seconds: np.ndarray, series: Iterable[tuple[str, np.ndarray]]) -> None:
    """`series` are names with their labels, and their values at those times. Those of one metric must come together."""
    folder.mkdir(parents=True, exist_ok=True)
    times = [f" {second:.3f}\n" for second in seconds]
    with (text := folder / "history.txt").open("w", encoding="utf-8") as file:
        for name, values in series:
            file.writelines(f"{name} {value:.6g}{when}" for value, when in zip(values.tolist(), times, strict=True))
        file.write("# EOF\n")
    flags = ["--quiet", "--max-block-duration=200h", "openmetrics", str(text), str(folder / "data")]
    subprocess.run(["promtool", "tsdb", "create-blocks-from", *flags], check=True, capture_output=True)
    text.unlink()


@contextlib.contextmanager
def _running(command: Sequence[str], address: str, seconds: int) -> Iterator[str]:
    line = ["timeout", "--kill-after=10", str(seconds), *command]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            while not answers(f"http://{address}/-/ready"):
                if process.poll() is not None:
                    raise RuntimeError(f"{command[0]} ended with {process.returncode}")
                time.sleep(0.1)
            yield f"http://{address}"
        finally:
            process.terminate()


def prometheus(
    folder: Path, address: str, config: str = "", seconds: int = 600
) -> contextlib.AbstractContextManager[str]:
    (path := folder / "prometheus.yml").write_text(config, encoding="utf-8")
    flags = [f"--config.file={path}", f"--storage.tsdb.path={folder / 'data'}", f"--web.listen-address={address}"]
    return _running(["prometheus", *flags], address, seconds)


def alertmanager(
    folder: Path, address: str, seconds: int = 600, config: str = _TO_NOBODY
) -> contextlib.AbstractContextManager[str]:
    (path := folder / "alertmanager.yml").write_text(config, "utf-8")
    flags = [f"--config.file={path}", f"--storage.path={folder / 'alerts'}", "--cluster.listen-address="]
    return _running(["prometheus-alertmanager", *flags, f"--web.listen-address={address}"], address, seconds)


def victoria_metrics(folder: Path, address: str, seconds: int = 600) -> contextlib.AbstractContextManager[str]:
    flags = [f"-storageDataPath={folder / 'victoria'}", f"-httpListenAddr={address}"]
    return _running(["victoria-metrics", *flags], address, seconds)
