"""Takes up a state folder where the last run left it, and notices what has changed since."""

import contextlib
import shutil
from collections.abc import Iterator

import numpy as np

from mtad_jax.errors import InputError, require
from mtad_jax.online.clock import RowBatch
from mtad_jax.online.runner import Runner
from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.entity_registry import EntityRegistry
from mtad_jax.service.following import source_change
from mtad_jax.service.store.model_store import StoredModel, models_folder
from mtad_jax.service.store.recovery import SET_ASIDE
from mtad_jax.service.store.schema import FILE
from mtad_jax.support.files import PARTIAL, require_outside_models
from mtad_jax.support.locks import SUFFIX, locked
from mtad_jax.support.machine import return_freed_memory
from mtad_jax.support.outputs import require_can_write
from mtad_jax.support.progress import log


def require_usable_state(config: ServiceConfig, tries_writing: bool = True) -> None:
    folder = config.state
    require(not folder.is_file(), f"--state {folder} is a file, and the service needs a folder. Choose another path.")
    if tries_writing:
        require_can_write(folder, folder=True)
    require_outside_models(folder)
    # The service clears out the folder `models`, which must therefore be its own.
    is_foreign = not any((folder / name).exists() for name in (FILE, SET_ASIDE)) and (
        any(models_folder(config).glob("*")) or (folder / "manifest.json").exists()
    )
    require(not is_foreign, f"{folder} holds models that aren't the service's. Give --state a new or empty folder.")


@contextlib.contextmanager
def claimed_state(config: ServiceConfig) -> Iterator[None]:
    require_usable_state(config)
    (folder := config.state).mkdir(0o700, parents=True, exist_ok=True)
    models_folder(config).mkdir(exist_ok=True)
    with locked(folder / SUFFIX, 2, f"another service is using {folder}. End it, or give this one its own --state."):
        for scratch in folder.glob(f".*{PARTIAL}"):  # of a run that was killed
            shutil.rmtree(scratch, ignore_errors=True)
        yield


def _follow_source(registry: EntityRegistry) -> None:
    """Other queries take effect only once the poller has tried them."""
    config, database = registry.config, registry.database
    source_change.require_same_kind(config.source, database.note("source"), config.state)
    if database.note("cursor") is None and not registry.entities:
        source_change.note_source(config.source, database)


def _follow_given_model(registry: EntityRegistry) -> None:
    """A model that the user has newly given, or taken away, replaces every other."""
    name = registry.models.given.name if registry.models.given else None
    has_changed = registry.database.note("given") != name
    if has_changed:
        registry.forget_groups(registry.groups)
    for entity in registry.entities.values():
        if has_changed or entity.model is None:
            registry.reset(entity)
    registry.database.set_note("given", name)
    # The name outlasts the model, so that nothing falls silent when another is given.
    if registry.config.model and not registry.database.note("unnamed"):
        registry.database.set_note("unnamed", registry.config.model.resolve().name)


def _compile(given: StoredModel) -> None:
    """Now, so that the first request isn't kept waiting."""
    member, fitted = next(iter(given.fleet.entities.items()))
    runner = Runner(given.fleet, [member])  # of its own, though it shares the compiled programs
    runner.start(dict.fromkeys("ab", member))
    for entities, rows in (("a", 1), ("a", 2), ("ab", 1)):
        runner.run(entities, RowBatch.of([(np.tile(fitted.scaler.median, (rows, 1)), None, None)] * len(entities)))


def reconcile(registry: EntityRegistry) -> None:
    with registry.changing():
        _follow_source(registry)
        _follow_given_model(registry)
        registry.outbox.follow_targets()


def warm_up(registry: EntityRegistry) -> bool:
    """Rebuild every scorer, and say whether any model is ready."""
    damaged = set()
    with registry.lock:
        for name in filter(None, registry.models_in_use()):
            try:
                registry.models[name]
            except InputError as error:
                log.warning("%s Its entities are fitted afresh.", str(error).partition(". ")[0] + ".")
                damaged.add(name)
                continue
            for entity in registry.watched:
                if entity.model == name:
                    registry.scorer(entity)
            return_freed_memory()
        with registry.changing():
            registry.forget_groups([name for name, group in registry.groups.items() if group["model"] in damaged])
            for entity in registry.entities.values():
                if entity.model in damaged:
                    registry.reset(entity)
        if registry.models.given:
            _compile(registry.models.given)
    registry.models.clear_all_but(registry.models_in_use())
    return bool(registry.models.given or registry.models_in_use() - {None})
