"""Tries new settings before a running service takes them."""

from mtad_jax.errors import require
from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.following import source_change
from mtad_jax.service.prometheus.alerting import post_alerts
from mtad_jax.service.prometheus.connections import Connection
from mtad_jax.service.prometheus.range_queries import RangeQueries
from mtad_jax.service.store.database import Database
from mtad_jax.service.store.model_store import ModelStore, require_settings_suit

_TIMEOUT_SECONDS = 10


def checked(old: ServiceConfig, new: ServiceConfig, database: Database) -> ModelStore:
    """Raises InputError if they won't do. A server is asked only if its settings have changed."""
    same_place = (new.state, new.host, new.port) == (old.state, old.host, old.port)
    require(same_place, "--state and --listen can't change while the service runs. Restart it instead.")
    source_change.require_same_kind(new.source, database.note("source"), new.state)
    require_settings_suit(new)
    if new.source:
        RangeQueries(new.source)  # which reads its secrets and certificates
        if new.source != old.source:
            source_change.tried(new.source, database.note("source"))
    for server in new.alertmanagers:
        connection = Connection(server, _TIMEOUT_SECONDS)
        if server not in old.alertmanagers:
            post_alerts(connection, [])
    return ModelStore(new)
