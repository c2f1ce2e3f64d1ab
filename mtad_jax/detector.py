"""`Detector`: fit, detect and stream on a user's own tables."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from mtad_jax.engine import store
from mtad_jax.engine.fleet import Fleet, fit_fleet
from mtad_jax.engine.monitor import Monitor
from mtad_jax.errors import require, require_known
from mtad_jax.models import registry
from mtad_jax.models.contract import Model
from mtad_jax.result import Result, Trace
from mtad_jax.settings import Settings
from mtad_jax.stream import Stream
from mtad_jax.support.progress import log, progress
from mtad_jax.support.spans import runs
from mtad_jax.support.timing import phase
from mtad_jax.tables import Layout, ReadOptions, Table, read_table
from mtad_jax.tables.columns import need
from mtad_jax.tables.exclusion import usable_rows
from mtad_jax.tables.sources import stem

_SHORTHANDS = {
    "steps": "training.steps",
    "window": "model.window",
    "threshold": "threshold.name",
    "sensitivity": "threshold.sensitivity",
    "fill": "data.fill",
    "fill_value": "data.fill_value",
}
_ROWS_PER_WINDOW = 4  # fewer training rows than this many windows, and the window shrinks


def _names(given: str | Sequence[Any] | None) -> tuple[Any, ...]:
    return (given,) if isinstance(given, str) else () if given is None else tuple(given)


def detect_table(fleet: Fleet, table: Table, model_of: Callable[[str], str] = str) -> Result:
    monitors = {name: Monitor(fleet, model_of(name)) for name in table.entities}
    total = sum(len(series.values) for series in table.entities.values())
    with phase("score"), progress("scoring", total) as advance:
        traces = {
            name: Trace(model_of(name), series, monitors[name].update(series.values, advance, series.row_seconds))
            for name, series in table.entities.items()
        }
    return Result(fleet, traces, table.fleet)


class Detector:
    """Learns what is normal from a table without labels, and flags the rows of another that aren't.

    `model` is a name, your own `Model`, or a factory like those in `mtad_jax.models`. Data may be a path, an array,
    a pandas or polars frame, or `{entity: any of those}`. `exclude` takes (start, end) times to leave out of
    training. `settings` overrides any field by dotted name, and `reading` any of `ReadOptions`.
    """

    def __init__(
        self,
        model: str | Model | Callable[..., Model] = "auto",
        *,
        preset: str = "fast",
        seed: int = 0,
        steps: int | None = None,
        window: int | None = None,
        threshold: str | None = None,
        sensitivity: float | None = None,
        targets: Sequence[str | int] | None = None,
        ignore: Sequence[str] | None = None,
        exclude: Sequence[tuple[Any, Any]] | None = None,
        fill: str | None = None,
        fill_value: float | None = None,
        time_column: str | None = None,
        entity_column: str | None = None,
        settings: Mapping[str, Any] | None = None,
        reading: Mapping[str, Any] | None = None,
    ) -> None:
        self.model = model
        self.preset = preset
        self.seed = seed
        self.steps = steps
        self.window = window
        self.threshold = threshold
        self.sensitivity = sensitivity
        self.targets = targets
        self.ignore = ignore
        self.exclude = exclude
        self.fill = fill
        self.fill_value = fill_value
        self.time_column = time_column
        self.entity_column = entity_column
        self.settings = settings
        self.reading = reading

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        """`threshold`, `sensitivity` and `threshold.*` settings apply at once. The others wait for the next `fit`."""
        for name, value in params.items():
            require_known("parameter", name, self.get_params())
            setattr(self, name, value)
        return self

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        changed = {name: value for name, value in self.get_params().items() if value is not defaults[name].default}
        return f"Detector({', '.join(f'{name}={value!r}' for name, value in changed.items())})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))

    def _overrides(self) -> dict[str, Any]:
        given = {dotted: getattr(self, name) for name, dotted in _SHORTHANDS.items() if getattr(self, name) is not None}
        if self.fill_value is not None:
            given.setdefault("data.fill", "fixed")
        if self.steps is not None:
            given["training.epochs"] = None
        return dict(self.settings or {}) | given

    def _options(self) -> ReadOptions:
        given = dict(self.reading or {})
        for name in given:
            require_known("reading option", name, [field.name for field in fields(ReadOptions)])
        targets = tuple(name for name in _names(self.targets) if isinstance(name, str))
        given |= {"ignore": _names(self.ignore or given.get("ignore")), "keep": _names(given.get("keep")) + targets}
        given |= {name: getattr(self, name) for name in ("time_column", "entity_column") if getattr(self, name)}
        return ReadOptions(**given)

    def _build(self, channels: tuple[str, ...], longest_stretch: int) -> tuple[Model, Settings]:
        overrides = self._overrides()
        if targets := _names(self.targets):
            indices = (
                channels.index(need(one, channels, "target")) if isinstance(one, str) else one for one in targets
            )
            overrides["model.targets"] = tuple(indices)
        if isinstance(self.model, str):
            settings = registry.settings_for(self.model, len(channels), self.preset, self.seed, overrides)
        else:
            config = (self.model if isinstance(self.model, Model) else self.model(len(channels))).config
            settings = Settings(store.CUSTOM, config, seed=self.seed).override(overrides)
        if isinstance(self.model, Model):
            require(settings.model == self.model.config, "a Model's config is fixed. Pass its factory to change it.")
            require(
                settings.model.channels == len(channels), f"the Model isn't for the {len(channels)} channels found."
            )
            return self.model, settings
        fitting = max(longest_stretch // _ROWS_PER_WINDOW, 2)
        if "model.window" not in overrides and settings.model.window > fitting:
            log.warning("there are few training rows, so the window is %d, not %d.", fitting, settings.model.window)
            settings = settings.override({"model.window": fitting})
        if isinstance(self.model, str):
            return registry.build(self.model, settings.model), settings
        return self.model(**vars(settings.model)), settings

    def fit(self, data: Any, y: Any = None) -> Self:
        """`y` is ignored, as in scikit-learn's unsupervised estimators."""
        if isinstance(self.model, str):
            registry.recipe(self.model)
        table = read_table(data, self._options())
        usable = usable_rows(table, self.exclude or (), self._options().date_order)
        stretch = min(int(np.diff(runs(mask)).max(initial=0)) for mask in usable.values())
        model, settings = self._build(table.layout.channels, stretch)
        train = {name: series.values for name, series in table.entities.items()}
        seconds = {name: series.row_seconds for name, series in table.entities.items()}
        fleet = fit_fleet(model, settings, table.layout.channels, train, usable, seconds=seconds)
        fleet.require_survivors()
        self.fleet_, self.layout_ = fleet, table.layout
        self._training: Table | None = table
        self._training_result: Result | None = None
        return self

    def _fitted(self) -> Fleet:
        require(hasattr(self, "fleet_"), "this Detector isn't fitted yet. Call fit, or use Detector.load.")
        thresholding = {name: value for name, value in self._overrides().items() if name.startswith("threshold.")}
        return self.fleet_.with_settings(thresholding)

    def detect(self, data: Any, entity: str | None = None) -> Result:
        """Score every row. `entity` says whose rows they are, if the model is a fleet and the table doesn't."""
        fleet = self._fitted()
        table = read_table(data, self._options(), self.layout_)
        if entity is None and not table.fleet and isinstance(data, str | Path) and stem(Path(data)) in fleet.entities:
            entity = stem(Path(data))
        if entity is None and table.fleet and self.layout_.fleet:
            return detect_table(fleet, table)
        require(entity is None or not table.fleet, "the table names its own entities, so drop --entity.")
        chosen = fleet.only_entity() if entity is None else entity
        return detect_table(fleet, table, lambda name: chosen)

    def decision_function(self, data: Any) -> np.ndarray:
        """One score per row. Higher is more anomalous, as in PyOD."""
        return self.detect(data).score

    def predict(self, data: Any) -> np.ndarray:
        """1 for an anomaly and 0 otherwise, as in PyOD."""
        return self.detect(data).is_anomaly.astype(int)

    def fit_predict(self, data: Any, y: Any = None) -> np.ndarray:
        return self.fit(data).labels_

    def _on_training_rows(self) -> Result:
        if getattr(self, "_training", None) is None:
            raise AttributeError("training scores exist only after fit. A saved model doesn't keep its training table.")
        assert self._training is not None
        self._training_result = self._training_result or detect_table(self._fitted(), self._training)
        return self._training_result

    @property
    def decision_scores_(self) -> np.ndarray:
        return self._on_training_rows().score

    @property
    def labels_(self) -> np.ndarray:
        return self._on_training_rows().is_anomaly.astype(int)

    @property
    def threshold_(self) -> float | dict[str, float]:
        """The threshold at the first new row, by entity for a fleet. An adaptive one moves on from there."""
        levels = self._fitted().starting_thresholds()
        return levels if self.layout_.fleet else next(iter(levels.values()))

    @property
    def feature_names_in_(self) -> np.ndarray:
        return np.array(self.fleet_.channels, object)

    @property
    def n_features_in_(self) -> int:
        return len(self.fleet_.channels)

    def stream(self, state: str | Path | None = None, entity: str | None = None) -> Stream:
        """Score a row at a time, going on from the `state` that `Stream.save` wrote."""
        stream = Stream(self._fitted(), self.layout_, self._options(), entity)
        if state is not None:
            stream.restore(state)
        return stream

    def save(self, path: str | Path) -> None:
        store.save(self._fitted(), Path(path), asdict(self.layout_))

    @classmethod
    def load(cls, path: str | Path, model: Model | Callable[..., Model] | None = None) -> Self:
        """`model` is needed only for one of your own: code is never saved."""
        fleet, layout = store.load(Path(path), model)
        settings = fleet.settings
        detector = cls(model or settings.name, preset=settings.preset, seed=settings.seed)
        if settings.name != store.CUSTOM:
            usual = registry.settings_for(settings.name, len(fleet.channels), settings.preset).flat()
            detector.settings = {name: value for name, value in settings.flat().items() if value != usual[name]} or None
        detector.fleet_ = fleet
        layout |= {name: tuple(one) for name, one in layout.items() if isinstance(one, list)}
        detector.layout_ = Layout(**layout)
        return detector
