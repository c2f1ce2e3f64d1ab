"""Copies a state folder as it is at one moment, while its service runs."""

import contextlib
import json
import shutil
import sqlite3
import tempfile
from pathlib import Path

from mtad_jax.errors import InputError, require
from mtad_jax.service.store.database import Damaged, require_known_version, require_sound, unusable
from mtad_jax.service.store.schema import FILE, GIVEN, MODELS
from mtad_jax.support.files import PARTIAL, cant_write, removed_afterwards, sync
from mtad_jax.support.outputs import require_can_write

_TRIES = 10


def _models_in_use(store: sqlite3.Connection) -> set[str]:
    names = {name for (name,) in store.execute("SELECT DISTINCT model FROM entities WHERE model IS NOT NULL")}
    for (text,) in store.execute("SELECT value FROM notes WHERE name = 'groups'"):
        names |= {group["model"] for group in json.loads(text).values()}
    return {name for name in names if not name.startswith(GIVEN)}


def _copy_models(names: set[str], state: Path, copy: Path) -> bool:
    """False if a refit has taken one away meanwhile. A model never changes, so an earlier try's copies serve."""
    for folder in (copy / MODELS).iterdir():
        if folder.name not in names:
            shutil.rmtree(folder)
    for name in (name for name in names if not (copy / MODELS / name).exists()):
        try:
            shutil.copytree(state / MODELS / name, copy / MODELS / name)
        except OSError:
            shutil.rmtree(copy / MODELS / name, ignore_errors=True)
            if (state / MODELS / name).exists():
                raise
        if not (state / MODELS / name).exists():
            shutil.rmtree(copy / MODELS / name, ignore_errors=True)
            return False
    return True


def _copy(state: Path, copy: Path) -> tuple[int, int]:
    (copy / MODELS).mkdir()
    with contextlib.closing(sqlite3.connect(state / FILE, timeout=60, isolation_level=None)) as store:
        require_known_version(state / FILE, store.execute("PRAGMA user_version").fetchone()[0])
        for _ in range(_TRIES):
            store.execute("BEGIN")  # the service goes on writing, and this sees none of that
            if _copy_models(_models_in_use(store), state, copy):
                with contextlib.closing(sqlite3.connect(copy / FILE)) as target:
                    store.backup(target)
                    require_sound(target)
                counts = "SELECT (SELECT count(*) FROM entities), (SELECT count(*) FROM events)"
                return store.execute(counts).fetchone()
            store.execute("ROLLBACK")
    raise InputError(f"a model that {state} needs is missing. Start the service, which fits it again, and then retry.")


def back_up(state: Path, out: Path) -> tuple[int, int]:
    """Returns the numbers of entities and of events. `out` appears whole or not at all."""
    require((state / FILE).is_file(), f"{state} isn't a service's state. Pass the folder of `mtad serve --state`.")
    is_free = not out.exists() or (out.is_dir() and not any(out.iterdir()))
    require(is_free, f"{out} isn't empty, and a backup replaces nothing. Give --out a new folder.")
    is_in_models = (state / MODELS).resolve() in out.resolve().parents
    require(not is_in_models, f"the service clears out {state / MODELS}. Give --out a folder elsewhere.")
    require_can_write(out, folder=True)
    try:
        (whole := out.resolve()).parent.mkdir(parents=True, exist_ok=True)
        copy = Path(tempfile.mkdtemp(PARTIAL, ".", whole.parent))
        with removed_afterwards(lambda: [copy]):
            counts = _copy(state, copy)
            for path in (*copy.rglob("*"), copy):
                sync(path)
            copy.replace(whole)
    except OSError as error:
        raise cant_write(out, error) from error
    except sqlite3.Error as error:
        if isinstance(unusable(state / FILE, error), Damaged):
            raise InputError(f"{state / FILE} is damaged, so no copy was made. Keep your last backup.") from error
        raise InputError(f"can't copy {state / FILE} to {out}: {error}. Check the room on that disk.") from error
    sync(whole.parent)
    return counts
