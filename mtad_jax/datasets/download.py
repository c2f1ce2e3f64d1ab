"""Fetches upstream files at their pinned commits, resuming partial ones and checking each against its git hash."""

import contextlib
import csv
import email.utils
import functools
import hashlib
import http.client
import itertools
import os
import random
import shutil
import time
import urllib.error
import urllib.request
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from mtad_jax.datasets.reading import choose
from mtad_jax.errors import InputError
from mtad_jax.support.files import PARTIAL, sync
from mtad_jax.support.locks import lock_beside, locked
from mtad_jax.support.progress import log, progress

_HOST = "https://raw.githubusercontent.com"
_LISTING = Path(__file__).with_name("upstream.tsv")
_FOLDERS = {  # of the repositories whose own paths aren't ours
    "datasets/eeg-eye-state": "EEG",
    "camaramm/tennessee-eastman-profBraatz": "TEP",
    "scy-phy/www.batadal.net": "BATADAL",
    "mat-analysis/datasets": "GECCO",
    "terminalai/GaitMonitoringForParkinsonsDiseasePatients": "Daphnet",
}
_ATTEMPTS, _FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS = 6, 1.0, 300


class Upstream(NamedTuple):
    repository: str
    commit: str
    path: str
    git_blob_sha1: str


def _local_path(file: Upstream) -> str:
    folder = _FOLDERS.get(file.repository)
    return f"{folder}/{file.path.rpartition('/')[2]}" if folder else file.path.removeprefix("data/")


@functools.cache
def upstream() -> dict[str, Upstream]:
    """By path under the data folder."""
    with _LISTING.open(encoding="utf-8") as table:
        files = [Upstream(**row) for row in csv.DictReader(table, delimiter="\t")]
    return {_local_path(file): file for file in files}


def blob_sha1(content: bytes) -> str:
    return hashlib.sha1(b"blob %d\0" % len(content) + content, usedforsecurity=False).hexdigest()


def _retry_after(error: urllib.error.HTTPError) -> float | None:
    """The seconds that the server asks for, as a number or as a date."""
    asked = (error.headers.get("Retry-After") or "").strip()
    if asked.isdigit():
        return float(asked)
    date = email.utils.parsedate_tz(asked)
    return max(email.utils.mktime_tz(date) - time.time(), 0) if date else None


def _open(request: urllib.request.Request) -> http.client.HTTPResponse:
    """Waits and asks again while the server is busy or failing."""
    for attempt in itertools.count(1):
        try:
            return urllib.request.urlopen(request, timeout=20)
        except urllib.error.HTTPError as error:
            error.close()
            if attempt == _ATTEMPTS or not (error.code in (408, 429) or error.code >= 500):
                raise
            # The random part keeps hosts that were refused together from coming back together.
            seconds = max(_retry_after(error) or 0, _FIRST_WAIT_SECONDS * 2 ** (attempt - 1) * random.uniform(1, 1.5))
            if seconds > _LONGEST_WAIT_SECONDS:
                raise OSError(f"{error}; the server asks to come back in {seconds / 60:.0f} minutes") from error
            log.warning("the download server answered %d. Trying again in %.0f s.", error.code, seconds)
            time.sleep(seconds)
    raise AssertionError


def _download(file: Upstream, target: Path) -> None:
    url = f"{os.environ.get('MTAD_MIRROR', _HOST).rstrip('/')}/{file.repository}/{file.commit}/{quote(file.path)}"
    partial = target.with_name(target.name + PARTIAL)
    have = partial.stat().st_size if partial.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        with _open(request) as response:
            with partial.open("ab" if response.status == http.HTTPStatus.PARTIAL_CONTENT else "wb") as output:
                shutil.copyfileobj(response, output)
            if response.length:
                raise OSError("the connection closed early; run again to resume")
    except urllib.error.HTTPError as error:
        # A range past the end means that the partial file is already whole, or wrong. The hash tells which.
        if error.code != http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE or not have:
            raise
    if blob_sha1(partial.read_bytes()) != file.git_blob_sha1:
        partial.unlink()
        raise OSError("its checksum differs from the pinned one")
    sync(partial)
    partial.replace(target)


def _download_in_turn(file: Upstream, target: Path) -> None:
    """Hosts that share the folder take turns at each file, and all but the first find it there."""
    target.parent.mkdir(parents=True, exist_ok=True)
    refusal = f"another process has been downloading {target} for an hour. End it, and run again."
    with locked(lock_beside(target), 3600, refusal):
        if not target.is_file():
            _download(file, target)


def _failure(root: Path, missing: Sequence[str], error: Exception) -> InputError:
    file = upstream()[missing[0]]
    others = f", and likewise {len(missing) - 1} more that {_LISTING} lists" if missing[1:] else ""
    return InputError(
        f"{root / missing[0]} is missing, and its download failed ({getattr(error, 'strerror', None) or error}). "
        f"Save https://github.com/{file.repository}/blob/{file.commit}/{quote(file.path)} there{others}, or pass "
        "--data-dir."
    )


def fetched(root: Path, known: Sequence[str], wanted: Sequence[str] | None, *files: str) -> list[str]:
    """The chosen entities, once their files are there. In a file's name, `{}` stands for each entity's."""
    chosen = choose(known, wanted)
    fetch(root, list(dict.fromkeys(file.format(name) for file in files for name in chosen)))
    return chosen


def fetch(root: Path, paths: Sequence[str], marker: Path | None = None) -> None:
    """Download those of `paths` that `root` lacks.

    `marker` exists from before the first file to after the last. It tells a download that was cut short, or that
    another host is at, from a folder that holds part of a set on purpose.
    """
    missing = [path for path in paths if not (root / path).is_file()]
    with progress("downloading", len(missing)) if missing else contextlib.nullcontext() as advance:
        for done, path in enumerate(missing):
            try:
                if marker and not done:
                    marker.parent.mkdir(parents=True, exist_ok=True)
                    marker.touch()
                _download_in_turn(upstream()[path], root / path)
            except (OSError, http.client.HTTPException) as error:
                if marker and not any((root / one).is_file() for one in paths):  # the user may now copy some in
                    with contextlib.suppress(OSError):
                        marker.unlink()
                raise _failure(root, missing[done:], error) from error
            advance(1)  # type: ignore[misc]
    if marker:
        with contextlib.suppress(OSError):
            marker.unlink()
