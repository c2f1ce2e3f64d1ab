"""Checks, before any work starts, that outputs can be written and would replace nothing that is needed."""

import contextlib
import errno
import itertools
import os
import stat
import sys
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO

from mtad_jax.errors import require
from mtad_jax.support.files import PARTIAL, cant_write, require_outside_models
from mtad_jax.support.stopping import uninterrupted

_LONGEST_NAME = 255  # bytes, on every common file system


def require_can_write(path: Path, folder: bool = False) -> None:
    """Tries it, since permission bits know nothing of read-only mounts and quotas. Leaves nothing behind."""
    try:
        if not folder and path.exists() and not path.is_file():
            if path.is_dir() or not os.access(path, os.W_OK):
                raise OSError(os.strerror(errno.EISDIR if path.is_dir() else errno.EACCES))
            return
        whole = Path(os.path.realpath(path))
        if any(len(os.fsencode(part)) > _LONGEST_NAME for part in whole.parts):
            raise OSError(os.strerror(errno.ENAMETOOLONG))
        if whole.is_symlink():
            raise OSError(os.strerror(errno.ELOOP))
        nearest = next(place for place in [whole] * folder + list(whole.parents) if place.exists())
        with uninterrupted(), tempfile.TemporaryFile(buffering=0, dir=nearest, prefix=".", suffix=PARTIAL) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise cant_write(path, error) from error


def _identity(file: Path | IO | None) -> object:
    """Equal for two names of one file. None for what can't be replaced, such as a terminal or a pipe."""
    try:
        status = file.stat() if isinstance(file, Path) else os.fstat(file.fileno())  # type: ignore[union-attr]
    except (OSError, ValueError, AttributeError):
        return Path(os.path.normcase(os.path.realpath(file))) if isinstance(file, Path) else None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def require_safe(outputs: Mapping[str, Path | None], inputs: Iterable[Path | IO] = (), printing: bool = False) -> None:
    """`outputs` are files by their flags. If the command is `printing`, standard output is one more."""
    given = {flag: path for flag, path in outputs.items() if path is not None}
    taken: dict[object, str] = {
        _identity(one): f"the input {one}" if isinstance(one, Path) else "standard input" for one in inputs
    }
    for flag, file in (({"standard output": sys.stdout} if printing else {}) | given).items():
        if identity := _identity(file):
            name = f"{flag} {file}" if flag in given else flag
            require(
                identity not in taken,
                f"{name} would replace {taken.get(identity)}. They must be different files: choose another path.",
            )
            taken[identity] = f"what {flag} writes"
    for (flag, path), (other_flag, other) in itertools.permutations(given.items(), 2):
        with contextlib.suppress(RuntimeError, OSError):  # a loop of links, which is reported below
            inside = path.resolve() in other.resolve().parents
            require(not inside, f"{flag} {path} is a file, so {other_flag} can't be inside it. Choose another path.")
    for path in given.values():
        require_can_write(path)
        require_outside_models(path)
