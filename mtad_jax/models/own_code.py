"""A user's own model, named as `file.py:name` or `package.module:name`, with its mistakes as single messages."""

import contextlib
import functools
import hashlib
import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from mtad_jax.errors import InputError, require, require_known


def _split(reference: str) -> tuple[str, str]:
    where, _, name = reference.rpartition(":")
    require(where and name.isidentifier(), f"{reference!r} must read file.py:name or package.module:name.")
    return where, name


@contextlib.contextmanager
def blamed_on(file: str, doing: str) -> Iterator[None]:
    """Turns any error into one line, with the last place in `file` that it passed through."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if isinstance(error, InputError) and str(error).startswith(file):
            raise
        places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        if isinstance(error, SyntaxError):
            places, cause = [*places, (error.filename or "", error.lineno)], error.msg
        lines = [line for name, line in places if Path(name).resolve() == Path(file).resolve()]
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{file}{f', line {lines[-1]}' if lines else ''}: {doing}: {kind}{cause}.") from error


@functools.cache
def _run_file(path: Path, content: bytes) -> ModuleType:
    """By content too, so that a notebook sees an edit. Its neighbours can be imported, as a script's can."""
    module = ModuleType(f"{path.stem}_{hashlib.sha256(bytes(path) + content).hexdigest()[:8]}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(content, path, "exec"), vars(module))
    cloudpickle.register_pickle_by_value(module)  # no other process could import it by that name
    return module


def module_of(reference: str) -> ModuleType:
    where, _ = _split(reference)
    if where.endswith(".py"):
        require(
            (path := Path(where).expanduser()).is_file(), f"{where} doesn't exist. Check the path before the colon."
        )
        with blamed_on(str(path), "it can't be imported"):
            return _run_file(path.resolve(), path.read_bytes())
    if str(Path.cwd()) not in sys.path:  # as with python -m
        sys.path.append(str(Path.cwd()))
    with blamed_on(where, "it can't be imported"):
        spec = importlib.util.find_spec(where)
    require(spec, f"there is no module {where}. Install it, or name its file as file.py:name.")
    with blamed_on((spec and spec.origin) or where, "it can't be imported"):
        return importlib.import_module(where)


def file_of(reference: str) -> str:
    """As the user wrote it, if they named a file."""
    where, _ = _split(reference)
    return where if where.endswith(".py") else getattr(module_of(reference), "__file__", None) or where


def load(reference: str) -> Any:
    """The object that `reference` names."""
    module, name = module_of(reference), _split(reference)[1]
    if not hasattr(module, name):
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        require(own, f"{file_of(reference)} defines no function {name}. Add it, or name another file.")
        require_known(f"name in {file_of(reference)}:", name, own)
    return getattr(module, name)


def fingerprint(reference: str) -> str:
    """Changes when the file is edited, so that no earlier run is taken for the new code's."""
    path = Path(file_of(reference)).expanduser()
    return hashlib.sha256(path.read_bytes() if path.is_file() else b"").hexdigest()[:12]


def with_config(factory: Callable[..., Any], config: Any) -> Any:
    """The factory's model with that config. A factory needn't take the fields that are as it would set them."""
    parameters, fields = inspect.signature(factory).parameters, dict(vars(config))
    if not any(one.kind is one.VAR_KEYWORD for one in parameters.values()):
        usual = vars(factory(config.channels).config)
        fields = {name: value for name, value in fields.items() if name in parameters or value != usual[name]}
        for name in fields.keys() - parameters.keys() - {"channels"}:
            raise InputError(
                f"the factory must take {name} for this run. Give it **fields, and pass them to its Config."
            )
    fields.pop("channels", None)
    return factory(config.channels, **fields)
