import time

from prometheus_client.parser import text_string_to_metric_families
from starlette.testclient import TestClient

from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.running import Service


def config_of(**options):
    return ServiceConfig.of({name: str(one) if hasattr(one, "parent") else one for name, one in options.items()})


class Running(Service):
    """In this process, and without its threads. Dropping it is a crash, since it is never told to stop."""

    def __init__(self, token=None, **options):
        (options["state"] / "models").mkdir(parents=True, exist_ok=True)
        super().__init__(config_of(**options), token, "http://ops/mtad")
        self.warm_up()
        self.http = TestClient(self, "http://localhost")

    def settle(self):
        """Do all that is due, fits included."""
        for _ in range(60_000):
            if not self.work():
                if not self.health.fitting:
                    return self
                time.sleep(0.01)
        raise AssertionError("the service never settled")

    def events(self, **query):
        return self.http.get("/api/v1/events", params={"limit": 1000, **query}).json()["events"][::-1]

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        samples = (sample for family in families for sample in family.samples if sample.name == name)
        return next((sample.value for sample in samples if labels.items() <= sample.labels.items()), None)

    def stored(self, entity):
        return self.registry.rows.as_scored(self.registry.entities[entity])
