"""A folder of named arrays that is replaced atomically.

The arrays go into a fresh Orbax checkpoint and are read back. Only then does `manifest.json` come to point at it. A
crash at any moment therefore leaves the old content or the new. Savers take turns through a lock. Readers need none,
so a read-only folder opens: one that loses its arrays to a save starts again from the new manifest.
"""

import contextlib
import hashlib
import json
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mtad_jax.errors import InputError
from mtad_jax.support import locks, orbax_io
from mtad_jax.support.files import MANIFEST, PARTIAL, is_arrays, removed_afterwards, write_json

LOCK = locks.SUFFIX
OWN_CHECKSUM = "manifest_sha256"
_LONGEST_SAVE_SECONDS = 600


def is_own(path: Path) -> bool:
    """Whether a save, finished or cut short, leaves this beside the manifest."""
    return is_arrays(path) or path.name == LOCK or path.name.endswith(PARTIAL)


def digest(arrays: Mapping[str, np.ndarray]) -> str:
    total = hashlib.sha256()
    for name in sorted(arrays):
        total.update(f"{name}{arrays[name].shape}".encode())
        total.update(np.ascontiguousarray(arrays[name]).tobytes())
    return total.hexdigest()


def _checksum(manifest: Mapping[str, Any]) -> str:
    """Of the content, so that other line endings or indentation are no damage."""
    content = {name: value for name, value in manifest.items() if name != OWN_CHECKSUM}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _turn(folder: Path) -> contextlib.AbstractContextManager[None]:
    refusal = f"another process has been saving to {folder} for {_LONGEST_SAVE_SECONDS} s. End it, and try again."
    return locks.locked(folder / LOCK, _LONGEST_SAVE_SECONDS, refusal)


def _unused_arrays(folder: Path, fresh: Path) -> list[Path]:
    """The earlier arrays if the manifest has come to point at the `fresh` ones, and otherwise those."""
    try:
        committed = read_manifest(folder).get("arrays") == fresh.name
    except InputError:
        committed = False
    return [
        path
        for path in folder.iterdir()
        if is_arrays(path) and (path.name != fresh.name if committed else path.name.startswith(fresh.name))
    ]


def _require_reads_back(path: Path, expected: str) -> None:
    try:
        found = digest(orbax_io.read(path))
    except Exception as error:
        raise OSError("the new arrays can't be read back") from error
    if found != expected:
        raise OSError("the new arrays don't read back as they were written")


def save(folder: Path, arrays: Mapping[str, np.ndarray], manifest: Mapping[str, Any]) -> None:
    try:
        fresh = folder.resolve() / f"arrays-{secrets.token_hex(4)}"
        content = json.loads(json.dumps({**manifest, "arrays": fresh.name, "sha256": digest(arrays)}))
        folder.mkdir(parents=True, exist_ok=True)
        with _turn(folder), removed_afterwards(lambda: _unused_arrays(folder, fresh)):
            orbax_io.write(fresh, arrays)
            _require_reads_back(fresh, content["sha256"])
            write_json(folder / MANIFEST, content | {OWN_CHECKSUM: _checksum(content)})
    except OSError as error:
        raise InputError(
            f"can't save to {folder}: {error.strerror or error}. What was there is intact. Make room, or choose "
            "another path."
        ) from error


def damaged(folder: Path, cause: object) -> InputError:
    return InputError(f"{folder} is truncated or damaged ({cause}). Restore it from a copy, or train again.")


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / MANIFEST).read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError) as error:
        raise damaged(folder, f"{MANIFEST} can't be read") from error


def read_arrays(folder: Path, manifest: Mapping[str, Any]) -> dict[str, np.ndarray]:
    if OWN_CHECKSUM in manifest and manifest[OWN_CHECKSUM] != _checksum(manifest):  # the first release wrote none
        raise damaged(folder, f"{MANIFEST} has been changed since it was saved, so its checksum differs")
    try:
        arrays = orbax_io.read(folder.resolve() / Path(manifest["arrays"]).name)
    except MemoryError:
        raise
    except Exception as error:
        raise damaged(folder, "its arrays can't be read") from error
    if digest(arrays) != manifest.get("sha256"):
        raise damaged(folder, "its checksum differs")
    return arrays


def load(folder: Path, check: Callable[[dict[str, Any]], None]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A manifest and its own arrays, whoever saves meanwhile. `check` may refuse the manifest first."""
    with contextlib.ExitStack() as stack:
        waited = False
        while True:
            check(manifest := read_manifest(folder))
            try:
                return manifest, read_arrays(folder, manifest)
            except InputError:
                if read_manifest(folder).get("arrays") == manifest.get("arrays"):
                    raise
            if not waited:  # take a turn among the savers if the folder allows, so that they can't win for ever
                waited = True
                with contextlib.suppress(OSError):
                    stack.enter_context(_turn(folder))
