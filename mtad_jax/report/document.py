"""Writes the report: one HTML file that needs no network."""

import collections
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mtad_jax.report.drawing import attention_maps, close_up, subject_payload
from mtad_jax.report.shell import render
from mtad_jax.report.subject import Finding, Subject
from mtad_jax.report.time_axis import zone_offset
from mtad_jax.settings import Settings
from mtad_jax.support.files import write_text

_METRICS = {"auc_pr": "AUC-PR", "f1": "F1", "precision": "Precision", "recall": "Recall", "fpr": "False-positive rate"}
_MOST_LISTED, _MOST_CLOSE_UPS, _MOST_MAPS = 2500, 150, 40  # each of events and of conditions


def _by_importance(findings: Sequence[Finding]) -> Iterator[tuple[int, int]]:
    """The rank and index of those to list. Every entity's worst comes before any entity's second."""
    for events in (True, False):
        chosen = [index for index, one in enumerate(findings) if (one.kind == "anomaly") == events]
        chosen.sort(key=lambda at: (-(findings[at].severity or 0), findings[at].span[0] - findings[at].span[1]))
        seen, turn = collections.Counter[str](), {}
        for index in chosen:
            turn[index] = seen[findings[index].entity]
            seen[findings[index].entity] += 1
        yield from enumerate(sorted(chosen, key=turn.__getitem__)[:_MOST_LISTED])


def _records(findings: Sequence[Finding], subjects: Mapping[str, Subject]) -> list[dict[str, Any]]:
    records = []
    for rank, index in _by_importance(findings):
        one = findings[index]
        subject = subjects.get(one.entity)
        offset = zone_offset(like) if (like := subject or next(iter(subjects.values()), None)) else 0
        record = {name: getattr(one, name) for name in ("entity", "kind", "when", "lasted", "severity")}
        record |= {"id": index + 1, "from": one.span[0] + offset, "to": one.span[1] + offset, "reason": one.reason()}
        record |= {"channels": list(one.channels), "shares": [round(share, 3) for share in one.shares]}
        if subject and one.rows and rank < _MOST_CLOSE_UPS:
            record["curves"] = close_up(subject, *one.rows, one.channels)
            record["attention"] = attention_maps(subject, one.attention()) if rank < _MOST_MAPS else []
        records.append(record)
    return records


def write_document(
    path: Path,
    source: str | None,
    subjects: Sequence[Subject],
    findings: Sequence[Finding],
    settings: Settings,
    diverged: Sequence[str],
    protocol: Sequence[str] = (),
) -> None:
    counts = collections.Counter((one.entity, one.kind == "anomaly") for one in findings)
    entities = [
        subject_payload(one, len(subjects))
        | {"metrics": one.metrics and [one.metrics[name] for name in _METRICS]}
        | {"eventCount": counts[one.name, True], "conditionCount": counts[one.name, False]}
        for one in subjects
    ]
    data = {
        "entities": entities,
        "events": _records(findings, {one.name: one for one in subjects}),
        "found": len(findings),
        "metrics": list(_METRICS.values()) if any(one.metrics for one in subjects) else [],
    }
    channels = settings.model.outputs
    threshold = "the published protocol's" if protocol else settings.threshold.name
    warnings = [f"These alerts follow a paper's own protocol, which may read later rows. {' '.join(protocol)}"]
    warnings = warnings * bool(protocol) + [f"Diverged, and not scored: {', '.join(diverged)}"] * bool(diverged)
    page = render(
        live=False,
        title=f"Anomaly report: {source}" if source else "Anomaly report",
        about=f"{channels} channel{'s' * (channels > 1)} · model {settings.name} · {threshold} threshold",
        warnings=warnings,
        data=data,
    )
    write_text(path, page)
