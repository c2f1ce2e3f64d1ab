"""`Detector`: fit, detect and stream on a user's own tables."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from mtad_jax.errors import require, require_known
from mtad_jax.models import registry
from mtad_jax.models.contract import Model
from mtad_jax.online.detection import model_for_each, traces_of
from mtad_jax.online.scanning import trusted_rows
from mtad_jax.pipeline import store
from mtad_jax.pipeline.building import Request
from mtad_jax.pipeline.fleet import Fleet
from mtad_jax.report.description import describe, warn_of_set_aside
from mtad_jax.result import Result
from mtad_jax.settings import from_shorthands, of_threshold
from mtad_jax.stream import Stream
from mtad_jax.support.locks import claimed
from mtad_jax.support.outputs import require_safe
from mtad_jax.support.pickling import Closures
from mtad_jax.tables import Layout, ReadOptions, Table, read_table
from mtad_jax.tables.exclusion import usable_rows
from mtad_jax.tables.formats.sources import stem
from mtad_jax.tables.summary import summary
from mtad_jax.training.history import LoggedStep, Logging

_DESCRIBED = 5


def _names(given: str | Sequence[Any] | None) -> tuple[Any, ...]:
    return (given,) if isinstance(given, str) else () if given is None else tuple(given)


def detect_table(
    fleet: Fleet,
    table: Table,
    model_of: Callable[[str], str] = str,
    hindsight: bool = False,
    stream: Stream | None = None,
) -> Result:
    """With a `stream`, scoring goes on from its state, and the rows that it has seen are left out."""
    traces = traces_of(fleet, table, model_of, hindsight, stream.session if stream else None)
    return Result(fleet, traces, table.fleet, stream.heard() if stream else None, table.source)


def require_state_suits(state: str | Path | None, hindsight: bool) -> None:
    require(not (hindsight and state), "hindsight would change rows that are already out. Drop --state or --hindsight.")
    require_safe({"--state": Path(state) if state else None})


class Detector:
    """Learns what is normal from a table without labels, and flags the rows of another that aren't.

    `model` is a name, your own `Model`, or a factory. A factory from `mtad_jax.models` means the same as its name.
    Data may be a path, an array, a pandas or polars frame, or `{entity: any of those}`. `exclude` takes (start, end)
    times to leave out of training. `settings` overrides any field by dotted name, and `reading` any of `ReadOptions`.
    `alert_on` names the conditions that count as anomalies too.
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
        alert_on: str | Sequence[str] | None = None,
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
        self.alert_on = alert_on

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        """`threshold`, `sensitivity`, `alert_on` and `threshold.*` settings apply at once, and others at `fit`."""
        for name, value in params.items():
            require_known("parameter", name, self.get_params())
            setattr(self, name, value)
        return self

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        changed = {name: value for name, value in self.get_params().items() if value is not defaults[name].default}
        return f"Detector({', '.join(f'{name}={value!r}' for name, value in changed.items())})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"model": Closures(self.model), "_training_result": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, model=state["model"].value)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))

    def _overrides(self) -> dict[str, Any]:
        return dict(self.settings or {}) | from_shorthands(vars(self))

    def read_options(self) -> ReadOptions:
        given = dict(self.reading or {})
        for name in given:
            require_known("reading option", name, [field.name for field in dataclasses.fields(ReadOptions)])
        targets = tuple(name for name in _names(self.targets) if isinstance(name, str))
        given |= {"ignore": _names(self.ignore or given.get("ignore")), "keep": _names(given.get("keep")) + targets}
        given |= {name: getattr(self, name) for name in ("time_column", "entity_column") if getattr(self, name)}
        return ReadOptions(**given)

    def _request(self) -> Request:
        return Request(self.model, self.preset, self.seed, self._overrides(), _names(self.targets))

    def read_to_fit(self, data: Any) -> tuple[Table, dict[str, np.ndarray]]:
        if isinstance(self.model, str):
            registry.recipe(self.model)
        table = read_table(data, self.read_options())
        return table, usable_rows(table, self.exclude or (), self.read_options().date_order)

    def fit(
        self,
        data: Any,
        y: Any = None,
        *,
        callback: Callable[[LoggedStep], Any] | None = None,
        log_every: int | None = None,
    ) -> Self:
        """Learn what is normal.

        Args:
            data: A path, an array, a pandas or polars frame, or `{entity: any of those}`.
            y: Ignored, as in scikit-learn's unsupervised estimators.
            callback: Gets each entity's `mtad_jax.training.LoggedStep` while a network trains.
            log_every: The steps between those calls. By default there are about 16 for each entity.

        Returns:
            This detector.
        """
        logging = None if callback is None else Logging(callback, log_every)
        return self.fit_table(*self.read_to_fit(data), logging=logging)

    def fit_table(
        self,
        table: Table,
        usable: Mapping[str, np.ndarray],
        checkpoints: Path | None = None,
        on_all_hosts: Sequence[int] = (),
        logging: Logging | None = None,
        switches: Sequence[int] | None = None,
    ) -> Self:
        """`fit`, on a table that is already read. `usable` marks each entity's rows to learn from.

        Training goes on from any `checkpoints`. For one host's share, `on_all_hosts` has every `longest_stretches`,
        and `switches` numbers the channels that only read 0 or 1 on them all.
        """
        request, channels = self._request(), table.layout.channels
        self.fleet_ = request.fit(channels, table.entities, usable, checkpoints, on_all_hosts, logging, switches)
        self.layout_, self._overridden = table.layout, request.usual(len(channels), of_threshold(self._overrides()))
        warn_of_set_aside(self.fleet_, table.fleet)
        self._training: Table | None = table
        self._training_result: Result | None = None
        return self

    def scan(self, data: Any) -> Result:
        """Find the anomalies in one table, with no other to learn from. It reads later rows, and keeps no model."""
        table, usable = self.read_to_fit(data)
        fit = functools.partial(self._request().fit, table.layout.channels)
        fleet = fit(table.entities, trusted_rows(table.entities, usable, fit))
        return detect_table(dataclasses.replace(fleet, units=table.layout.units), table, hindsight=True)

    def how_it_was_read(self) -> list[str]:
        """The training table's rows, span, interval, entities and channels, and what was left out. Only after `fit`."""
        require(getattr(self, "_training", None), "only the Detector that was fitted knows its training table.")
        assert self._training
        return summary(self._training)

    def describe(self, entity: str | None = None) -> str:
        """What was learnt, in words: for one entity, or for a fleet's first few."""
        fleet = self.fitted()
        if entity is not None:
            require_known("entity", entity, fleet.entities)
        return describe(fleet, self.layout_, [entity] if entity else list(fleet.entities)[:_DESCRIBED])

    def fitted(self) -> Fleet:
        """The fleet, with the threshold settings as they now are."""
        require(hasattr(self, "fleet_"), "this Detector isn't fitted yet. Call fit, or use Detector.load.")
        thresholding = getattr(self, "_overridden", {}) | of_threshold(self._overrides())
        return dataclasses.replace(self.fleet_.with_settings(thresholding), units=self.layout_.units)

    def _detect(self, data: Any, entity: str | None, hindsight: bool, stream: Stream | None) -> Result:
        fleet = self.fitted()
        table = read_table(data, self.read_options(), self.layout_)
        if entity is None and not table.fleet and isinstance(data, str | Path) and stem(Path(data)) in fleet.entities:
            entity = stem(Path(data))
        return self.detect_read(table, entity, hindsight, stream)

    def detect_read(self, table: Table, entity: str | None, hindsight: bool, stream: Stream | None) -> Result:
        """`detect`, on a table that is already read."""
        fleet = self.fitted()
        return detect_table(
            fleet, table, model_for_each(fleet, self.layout_, table, entity, bool(stream)), hindsight, stream
        )

    @contextlib.contextmanager
    def detecting(
        self, data: Any, entity: str | None = None, state: str | Path | None = None, hindsight: bool = False
    ) -> Iterator[Result]:
        """`detect`, with the state saved only once the block has dealt with the result, so that no row is lost."""
        require_state_suits(state, hindsight)
        with claimed(Path(state) if state else None) as earlier:
            stream = self.stream(earlier) if state else None
            yield self._detect(data, entity, hindsight, stream)
            if stream and state:
                stream.save(state)

    def detect(
        self, data: Any, entity: str | None = None, state: str | Path | None = None, hindsight: bool = False
    ) -> Result:
        """Score every row. `entity` says whose rows they are, if the model is a fleet and the table doesn't.

        With a `state` file, scoring goes on from the last run, and rows that it has scored are left out.
        `hindsight` lets later rows inform each score.
        """
        with self.detecting(data, entity, state, hindsight) as result:
            return result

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
        fleet = self.fitted()
        if self._training_result is None or self._training_result.fleet.settings != fleet.settings:
            self._training_result = detect_table(fleet, self._training)
        return self._training_result

    @property
    def decision_scores_(self) -> np.ndarray:
        return self._on_training_rows().score.copy()

    @property
    def labels_(self) -> np.ndarray:
        return self._on_training_rows().is_anomaly.astype(int)

    @property
    def threshold_(self) -> float | dict[str, float]:
        """The threshold at the first new row, by entity for a fleet. An adaptive one moves on from there."""
        levels = self.fitted().starting_thresholds()
        return levels if self.layout_.fleet else next(iter(levels.values()))

    @property
    def feature_names_in_(self) -> np.ndarray:
        return np.array(self.fleet_.channels, object)

    @property
    def n_features_in_(self) -> int:
        return len(self.fleet_.channels)

    def stream(self, state: str | Path | None = None, entity: str | None = None) -> Stream:
        """Score a row at a time, going on from the `state` that `Stream.save` wrote."""
        stream = Stream(self.fitted(), self.layout_, self.read_options(), entity)
        if state is not None:
            stream.restore(state)
        return stream

    def save(self, path: str | Path) -> None:
        store.save(self.fitted(), Path(path), dataclasses.asdict(self.layout_))

    @classmethod
    def load(cls, path: str | Path, model: str | Model | Callable[..., Model] | None = None) -> Self:
        """`model` is needed only for one of your own, as `Detector` took it: code is never saved."""
        fleet, layout = store.load(Path(path), model)
        settings = fleet.settings
        detector = cls(
            model if model and settings.name == registry.CUSTOM else settings.name,
            preset=settings.preset,
            seed=settings.seed,
        )
        if settings.name != registry.CUSTOM:
            usual = registry.settings_for(settings.name, len(fleet.channels), settings.preset).flat()
            detector.settings = {name: value for name, value in settings.flat().items() if value != usual[name]} or None
        detector.fleet_ = fleet
        detector.layout_ = Layout.from_json(layout)
        return detector
