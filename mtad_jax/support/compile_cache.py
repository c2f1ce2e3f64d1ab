"""Keeps compiled programs between commands, in the user's own cache folder."""

import contextlib
import hashlib
import os
import platform
import re
import shutil
import warnings
from pathlib import Path
from typing import Any

import platformdirs

MOST_BYTES = 256 * 2**20
_TROUBLE = "Error (reading|writing) persistent compilation cache entry"


def processor_key() -> str:
    """A home folder may be shared by machines, and a program compiled for one can crash another."""
    features = ""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(f"{platform.machine()}{features or platform.node()}".encode()).hexdigest()[:12]


def _private_folder() -> Path | None:
    """What is in it gets run, so nobody else may be able to write there."""
    folder = Path(platformdirs.user_cache_dir("mtad_jax")) / f"compiled-{processor_key()}"
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    is_private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o077)
    return folder if is_private and os.access(folder, os.W_OK) else None


def _start_afresh_on_trouble(folder: Path) -> None:
    """JAX compiles anew when an entry is damaged, but it warns, and never replaces the entry."""
    show = warnings.showwarning

    def show_or_clear(message: Any, *details: Any) -> None:
        if not re.match(_TROUBLE, str(message)):
            return show(message, *details)
        for entry in folder.glob("[!.]*"):
            with contextlib.suppress(OSError):
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()

    warnings.filterwarnings("always", _TROUBLE)
    warnings.showwarning = show_or_clear  # type: ignore[assignment]


def keep_compiled_programs() -> None:
    """Unless the user has turned JAX's cache off, or set up their own."""
    import jax

    config: Any = jax.config
    if config.jax_enable_compilation_cache and not config.jax_compilation_cache_dir and (folder := _private_folder()):
        _start_afresh_on_trouble(folder)
        config.update("jax_compilation_cache_dir", str(folder))
        config.update("jax_compilation_cache_max_size", MOST_BYTES)
        config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
