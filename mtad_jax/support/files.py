"""Writing files so that a crash leaves the old content or the new, and naming them safely."""

import contextlib
import errno
import json
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from hashlib import sha256
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

from mtad_jax.errors import InputError, require
from mtad_jax.support.stopping import on_stop, uninterrupted

PARTIAL = ".partial"
MANIFEST = "manifest.json"
_LONGEST_NAME = 150


def is_arrays(path: Path) -> bool:
    """Whether this is a saved model's folder of arrays. Orbax adds a suffix until it is complete."""
    return re.fullmatch(r"arrays-[0-9a-f]{8}(\.orbax-checkpoint-tmp.*)?", path.name) is not None


def require_outside_models(path: str | Path) -> None:
    """Refuse a path that is any saved model's manifest, or lies among its arrays."""
    whole = Path(os.path.realpath(path))
    in_arrays = any(is_arrays(place) and (place.parent / MANIFEST).exists() for place in (whole, *whole.parents))
    is_manifest = whole.name.lower() == MANIFEST and any(map(is_arrays, whole.parent.glob("arrays-*")))
    require(not (in_arrays or is_manifest), f"{path} is part of a saved model. Choose another path.")


def cant_write(path: object, error: OSError) -> InputError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    fix = "Make room, or choose another path" if full else "Choose another path"
    return InputError(f"can't write {path}: {error.strerror or error}. {fix}.")


def sync(path: Path) -> None:
    """Make a file's content, or a folder's names, outlast a power cut, where the system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def removed_afterwards(paths: Callable[[], Iterable[Path]]) -> Iterator[None]:
    """Remove the files and folders that `paths` lists when the block ends, be it by an error or a signal."""

    def remove() -> None:
        with uninterrupted(), contextlib.suppress(OSError):
            for path in paths():
                shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(missing_ok=True)

    with on_stop(remove):
        try:
            yield
        finally:
            remove()


@contextlib.contextmanager
def atomic_write(path: str | Path) -> Iterator[IO[bytes]]:
    """Yield a binary file that takes the place of `path` only if the block succeeds."""
    path = Path(path)
    try:
        if path.exists() and not path.is_file():
            # Devices and pipes must be written to, never replaced. A folder fails here.
            with path.open("wb") as file:
                yield file
            return
        whole = Path(os.path.realpath(path))
        partial = whole.with_name(f".{secrets.token_hex(6)}{PARTIAL}")
        with removed_afterwards(lambda: [partial]):
            with uninterrupted():
                whole.parent.mkdir(parents=True, exist_ok=True)
                file = partial.open("wb")
            with file:
                with contextlib.suppress(OSError):  # a private file stays private
                    shutil.copymode(whole, partial)
                yield file
                file.flush()
                os.fsync(file.fileno())
            with uninterrupted():
                partial.replace(whole)
        sync(whole.parent)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise cant_write(path, error) from error


def write_text(path: str | Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def write_json(path: str | Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def file_stem(name: str) -> str:
    """A distinct file name for each entity name, which can never reach another folder.

    >>> file_stem("machine-1-2"), file_stem("../etc")
    ('machine-1-2', '%2E%2E%2Fetc')
    """
    stem = quote(name, safe="").replace(".", "%2E")
    if not stem or len(stem) > _LONGEST_NAME:
        return f"{stem[:_LONGEST_NAME]}-{sha256(name.encode()).hexdigest()[:16]}"
    return stem
