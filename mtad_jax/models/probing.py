"""Quick checks of a user's model, before any time is spent on training it."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mtad_jax.errors import require
from mtad_jax.models.contract import Config, Errors, Model, Params, parameter_shapes

_BATCH, _ROWS = 5, 7  # unlike each other, so that swapped axes show
_SOLVED_ROWS = 256


def _has_its_own_fields(kind: type) -> bool:
    """Without its decorator, a subclass's fields would be ignored."""
    return not inspect.get_annotations(kind) or "__dataclass_fields__" in vars(kind)


def require_model(model: Any) -> None:
    require(isinstance(model, Model), f"the factory must return a mtad_jax.models.Model, not {type(model).__name__}.")
    is_config = isinstance(model.config, Config) and _has_its_own_fields(type(model.config))
    require(
        is_config, "the Model's config must be a mtad_jax.models.Config, or extend it under @dataclass(frozen=True)."
    )


def require_shapes(model: Model) -> None:
    """Raises InputError for a wrong shape, and lets the model's own errors through."""
    config, params, key = model.config, parameter_shapes(model), jax.eval_shape(lambda: jax.random.key(0))

    def rows(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*shape, config.channels), jnp.float32)

    outputs = jax.eval_shape(model.apply, params, rows(_BATCH, config.window))
    require(isinstance(outputs, dict), "apply must return a dict of named outputs.")
    if model.solve is not None:
        length = config.window + _ROWS
        solved = jax.eval_shape(model.solve, params, rows(length), jax.ShapeDtypeStruct((length,), bool))
        same = jax.tree.map(lambda leaf: leaf.shape, solved) == jax.tree.map(lambda leaf: leaf.shape, params)
        require(same, "solve must return parameters of the shapes that init gives.")
    else:
        batch = rows(_BATCH, config.window + 1)
        for given in ((), (key,)):
            loss = jax.eval_shape(model.loss, params, batch, *given)
            is_pair = isinstance(loss, tuple) and len(loss) == 2 and isinstance(loss[1], dict)
            require(is_pair, 'loss must return the loss and a dict of its terms, as in `return error, {"mse": error}`.')
            shapes = {leaf.shape for leaf in jax.tree.leaves(loss)}
            require(shapes == {()}, f"the loss and its terms must be scalars, and have the shapes {sorted(shapes)}.")
        jax.eval_shape(jax.grad(model.loss, has_aux=True), params, batch, key)

    errors = jax.eval_shape(model.score, params, rows(config.window + _ROWS), jax.ShapeDtypeStruct((), jnp.int32))
    require(isinstance(errors, Errors), f"score must return mtad_jax.models.Errors, not {type(errors).__name__}.")
    wanted = {"contribution": (_ROWS, config.outputs), "residual": (_ROWS, len(model.views), config.outputs)}
    for name, shape in wanted.items():
        axes = "(row, view, target)" if name == "residual" else "(row, target)"
        require(
            (found := getattr(errors, name).shape) == shape,
            f"given window + {_ROWS} rows, score's {name} must have the shape {shape}, which is {axes}, not {found}.",
        )


def solved_on_noise(model: Model, params: Params) -> Params:
    """A closed form's first parameters may be zeros, under which no mistake would show."""
    assert model.solve is not None
    window, channels = model.config.window, model.config.channels
    series = np.random.default_rng(1).random((window + _SOLVED_ROWS, channels), np.float32)
    return jax.jit(model.solve)(params, series, np.arange(len(series)) >= window)


def require_causal(model: Model, params: Params) -> None:
    """Scores random rows, and again with other rows after them and before their windows."""
    shape = (2, model.config.window + 6, model.config.channels)
    rows, other = np.random.default_rng(0).random(shape, np.float32)
    score = jax.jit(model.score)

    def errors(given: np.ndarray, position: int) -> np.ndarray:
        return np.column_stack([np.reshape(part, (6, -1)) for part in score(params, given, position)])

    whole = errors(rows, 0)
    require(np.isfinite(whole).all(), "score gives NaN or infinity for rows between 0 and 1.")
    later, shifted = errors(np.r_[rows[:-3], other[:3]], 0), errors(np.r_[rows[3:], other[:3]], 3)
    only = "They may depend only on that row and the window before it."
    require(np.allclose(later[:3], whole[:3], 1e-4, 1e-4), f"a row's errors depend on later rows. {only}")
    require(np.allclose(shifted[:3], whole[3:], 1e-4, 1e-4), f"a row's errors depend on more than its window. {only}")
