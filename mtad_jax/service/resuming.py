"""Takes up a state folder where the last run left it, and notices what has changed since."""

import contextlib
from collections.abc import Iterator

import numpy as np

from mtad_jax.errors import InputError, require
from mtad_jax.service.arrivals import Arrival
from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.database import FILE
from mtad_jax.service.roster import Roster
from mtad_jax.service.scorer import Scorer
from mtad_jax.service.shelf import Shelved, models_folder
from mtad_jax.support.files import require_outside_models
from mtad_jax.support.locks import SUFFIX, locked
from mtad_jax.support.outputs import require_can_write
from mtad_jax.support.progress import log


@contextlib.contextmanager
def claimed_state(config: ServiceConfig) -> Iterator[None]:
    folder = config.state
    require(not folder.is_file(), f"--state {folder} is a file, and the service needs a folder. Choose another path.")
    require_can_write(folder, folder=True)
    require_outside_models(folder)
    # The service clears out the folder `models`, which must therefore be its own.
    is_foreign = not (folder / FILE).exists() and (
        any(models_folder(config).glob("*")) or (folder / "manifest.json").exists()
    )
    require(not is_foreign, f"{folder} holds models that aren't the service's. Give --state a new or empty folder.")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    models_folder(config).mkdir(exist_ok=True)
    with locked(folder / SUFFIX, 2, f"another service is using {folder}. End it, or give this one its own --state."):
        yield


def _follow_source(roster: Roster) -> None:
    source, database = roster.config.source, roster.database
    now = (
        [sorted([one.name or "", one.promql] for one in source.queries), list(source.by), source.step] if source else []
    )
    before = database.note("source")
    if before is not None and before != now:
        was = "read Prometheus" if before else "took pushed rows"
        require(before and now, f"{roster.config.state} is of a service that {was}. Choose another --state.")
        log.warning("the queries, --by or --step have changed, so the models are fitted afresh. Past events stay.")
        for entity in list(roster.entities.values()):
            roster.retire(entity)
        for name in ("cursor", "expected"):
            database.set_note(name, None)
    database.set_note("source", now)


def _follow_given_model(roster: Roster) -> None:
    """A model that the user has newly given, or taken away, replaces every other."""
    name = roster.shelf.given.name if roster.shelf.given else None
    has_changed = roster.database.note("given") != name
    for entity in roster.entities.values():
        if has_changed or entity.model is None:
            roster.reset(entity)
    roster.database.set_note("given", name)
    # The name outlasts the model, so that nothing falls silent when another is given.
    if roster.config.model and not roster.database.note("unnamed"):
        roster.database.set_note("unnamed", roster.config.model.resolve().name)


def _compile(given: Shelved) -> None:
    """Now, so that the first request isn't kept waiting."""
    member, fitted = next(iter(given.fleet.entities.items()))
    for entities, rows in ((1, 1), (1, 2), (2, 1)):
        arrival = Arrival("", {}, given.fleet.channels, np.tile(fitted.scaler.median, (rows, 1)), np.full(rows, np.nan))
        Scorer.score_together([Scorer(given, member, None) for _ in range(entities)], [arrival] * entities)


def reconcile(roster: Roster) -> None:
    with roster.changing():
        _follow_source(roster)
        _follow_given_model(roster)
        roster.events.follow_targets()


def warm_up(roster: Roster) -> bool:
    """Rebuild every scorer, and say whether any model is ready."""
    damaged = set()
    with roster.lock:
        for entity in roster.entities.values():
            try:
                if entity.model not in damaged:
                    roster.scorer(entity)
            except InputError as error:
                log.warning("%s Its entities are fitted afresh.", str(error).partition(". ")[0] + ".")
                damaged.add(entity.model)
            if entity.model in damaged:
                with roster.changing():
                    roster.reset(entity)
        if roster.shelf.given:
            _compile(roster.shelf.given)
    roster.shelf.clear_all_but(roster.models_in_use())
    return bool(roster.shelf.given or roster.models_in_use() - {None})
