"""The labels of alerts and metrics: the entity's, the service's own, and those of `--label`."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from mtad_jax.errors import InputError, require, require_known
from mtad_jax.settings import CONDITION_KINDS

INCIDENT = "incident"
_OWN_LABELS = ("alertname", "entity", "kind", INCIDENT)
_ANOMALY, _ANY_CONDITION = "anomaly", "condition"


def is_label_name(text: str) -> bool:
    return bool(re.fullmatch(r"(?!__)[a-zA-Z_][a-zA-Z0-9_]*", text))


def labels_of(entity: str, by: Mapping[str, str], taken: Collection[str] = _OWN_LABELS[:3]) -> dict[str, str]:
    """A `--by` label that has the name of one of ours gets a prefix, as in Prometheus."""
    exported = {f"exported_{name}" if name in taken else name: value for name, value in by.items()}
    return {"entity": entity} | {
        name: value for name, value in exported.items() if (name, value) != ("exported_entity", entity)
    }


class AlertLabels(NamedTuple):
    """`given` has the user's labels by kind. Those for every kind are under the empty name."""

    given: Mapping[str, Mapping[str, str]] = {}

    @classmethod
    def of(cls, texts: Iterable[str], by: Collection[str]) -> "AlertLabels":
        """
        >>> AlertLabels.of(["severity=page", "silent.severity=ticket"], ()).given
        {'': {'severity': 'page'}, 'silent': {'severity': 'ticket'}}
        """
        given: dict[str, dict[str, str]] = {}
        for text in texts:
            if not (found := re.fullmatch(r"\s*(?:([\w-]+)[.:])?([^=]*?)\s*=\s*(.+?)\s*", text)):
                raise InputError(f"--label takes NAME=VALUE or KIND.NAME=VALUE, as in severity=page, not {text!r}.")
            kind, name, value = found.groups("")
            if kind:
                require_known("kind in --label:", kind, (_ANOMALY, _ANY_CONDITION, *CONDITION_KINDS))
            require(is_label_name(name), f"{name!r} can't name a label. Use letters, digits and underscores.")
            require(
                name not in (*_OWN_LABELS, *by), f"alerts already have the label {name}. Give --label another name."
            )
            given.setdefault(kind, {})[name] = value
        return cls(given)

    def of_alert(self, entity: str, by: Mapping[str, str], kind: str) -> dict[str, str]:
        """Without its incident."""
        kinds = ("", kind) if kind == _ANOMALY else ("", _ANY_CONDITION, kind)
        own = {"alertname": "MtadAnomaly" if kind == _ANOMALY else "MtadCondition", "kind": kind}
        chosen = {name: value for some in kinds for name, value in self.given.get(some, {}).items()}
        return own | labels_of(entity, by, _OWN_LABELS) | chosen
