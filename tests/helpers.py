import contextlib
import functools
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

from mtad_jax.models import registry
from mtad_jax.pipeline.fitting import fit_fleet

ROOT = Path(__file__).resolve().parent.parent
CLOSED_FORMS = ("auto", "random", "pca", "linear")
NETWORKS = [name for name in registry.NAMES if name not in CLOSED_FORMS]
TINY = {
    "gtad": {"hidden": 6, "head_width": 3},
    "mtad-gat": {"hidden": 6, "latent": 4},
    "mtad-tf": {"hidden": 6, "blocks": 2},
    "mtranad": {"feed_forward": 6, "latent": 4},
    "dcff-mtad": {"hidden": 6},
    "auto": {"memories": 32},
    "dagmm": {"hidden": (6,), "latent": 2, "components": 2},
    "omnianomaly": {"hidden": 6, "latent": 2, "flows": 2},
    "mad-gan": {"hidden": 6, "layers": 1, "latent": 2, "inversion_steps": 4},
    "lstm-ndt": {"hidden": 6},
    "usad": {"hidden": 16, "latent": 4},
    "gdn": {"width": 6, "neighbours": 1},
    "tranad": {"feed_forward": 6},
}
QUICK_NETWORK = "dcff-mtad"  # the quickest to compile
AS_A_USER = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "false", "XLA_FLAGS": ""}  # undoes conftest.py's settings


def waves(rows, channels=3, seed=0, start=0):
    row = np.arange(start, start + rows)[:, None]
    noise = np.random.default_rng([seed, start]).normal(0, 0.03, (rows, channels))
    return 0.5 + 0.35 * np.sin(row / (3 + seed % 3) + np.arange(channels)) + noise


def tiny_model(name, channels=3, **fields):
    views = {"relations": True, "channel_neighbours": True, "rhythm": True, "wary": True} if name == "auto" else {}
    config = registry.recipe(name).config(channels, **{"window": 6, **TINY.get(name, {}), **views, **fields})
    return registry.build(name, config)


def tiny_overrides(name, steps=30):
    sizes = {f"model.{field}": value for field, value in TINY.get(name, {}).items()}
    return sizes | {"model.window": 6, "training.steps": steps, "training.epochs": None, "training.batch_size": 8}


def tiny_fleet(name, train, overrides=None, seed=0, **options):
    channels = next(iter(train.values())).shape[1]
    settings = registry.settings_for(name, channels, seed=seed, overrides=tiny_overrides(name) | (overrides or {}))
    names = [f"c{index}" for index in range(channels)]
    return fit_fleet(registry.build(name, settings.model), settings, names, train, **options)


def random_like(shapes, seed=0, scale=0.4):
    """Parameters without zeros or ones, which would hide a misplaced bias or gain."""
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: rng.normal(0, scale, leaf.shape).astype(np.float32), shapes)


def random_params(model, seed=0):
    params = random_like(jax.eval_shape(model.init, jax.random.key(0)), seed)
    if "covariances" in params:  # DAGMM's must be positive definite
        roots = params["covariances"]
        params["covariances"] = roots @ roots.swapaxes(1, 2) + np.eye(roots.shape[1], dtype=np.float32)
    return params


def assert_close(found, expected, tolerance=1e-4):
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=tolerance, atol=tolerance), found, expected)


def as_flags(overrides):
    return [f"--set={name}={value}" for name, value in overrides.items()]


def host_flags(count):
    with socket.create_server(("127.0.0.1", 0)) as free:
        return ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--hosts", count]


def script(path, *arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, str(ROOT / path), *map(str, arguments)], **pipes | options)


def finish(process, code=0, seconds=300):
    """`seconds` tells a hang from slow work. It is no measure of speed."""
    try:
        output, errors = process.communicate(timeout=seconds)
    finally:
        process.kill()
    assert process.returncode == code, errors
    return output, errors


def command(*arguments, environment=None, through=(), **options):
    """The installed `mtad`, in a process of its own."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    line = [*through, Path(sys.executable).with_name("mtad"), *map(str, arguments)]
    return subprocess.Popen(line, env=os.environ | (environment or {}), **pipes | options)


@contextlib.contextmanager
def serving(*arguments):
    """The installed `mtad`, with an alarm that ends it even if the tests are killed."""
    alarmed = [sys.executable, "-c", "import os, signal, sys; signal.alarm(600); os.execv(sys.argv[1], sys.argv[1:])"]
    with command(*arguments, through=alarmed) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def contents(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def along(gradient, direction):
    """The slope along a direction, which is given for some of the parameters' parts."""
    return sum(jax.tree.leaves(jax.tree.map(np.vdot, direction, {part: gradient[part] for part in direction})))
