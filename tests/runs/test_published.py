"""The published protocols, against a recomputation from the saved model."""

import sys

import numpy as np
import pytest

from experiments import collapse, ladder, smd_evidence
from mtad_jax import InputError
from mtad_jax.legacy.monitor import Monitor
from mtad_jax.models import registry
from mtad_jax.pipeline import store
from mtad_jax.runs.markdown import run_summary
from mtad_jax.runs.protocols import Level, protocol_of, steps
from mtad_jax.runs.published import Errors, published_entities, thresholds
from mtad_jax.runs.run import run
from mtad_jax.runs.spec import RunSpec
from mtad_jax.settings import ThresholdConfig
from mtad_jax.thresholds import ndt
from mtad_jax.thresholds.ndt import ml4its_ndt
from tests.helpers import QUICK_NETWORK, as_flags, tiny_overrides
from tests.samples import write_msl, write_smd

CHANNELS = ["C-1", "D-14", "M-1"]


def saved(out, field):
    return [np.load(out / "scores" / f"{name}.npz")[field] for name in CHANNELS]


def rows(data, part):
    return [np.load(data / "SMAP_MSL" / part / f"{name}.npy") for name in CHANNELS]


def pooled_pa_f1(alerts):
    hits = 10 * sum(one[100:110].any() for one in alerts)
    return 2 * hits / (10 * len(alerts) + hits + sum(one.sum() - one[100:110].sum() for one in alerts))


def test_a_published_run_joins_rescales_and_thresholds_as_its_steps_say(tmp_path):
    data, out = write_msl(tmp_path / "data", CHANNELS), tmp_path / "out"
    metrics = run(RunSpec("linear", "msl", out, data, protocol="published"))
    fleet, _ = store.load(out / "model")
    assert list(fleet.entities) == ["msl"] and list(metrics["entities"]) == CHANNELS
    assert "by their own range" in (out / "report.html").read_text()

    def rescaled(parts):
        ends = np.cumsum([len(one) for one in parts])[:-1]
        score = Monitor(fleet, "msl").update(np.concatenate(parts)).paper_score
        score = score * (abs(np.arange(len(score))[:, None] - ends).min(1) > 19)
        return [(one - one.min()) / np.ptp(one) for one in np.split(score, ends)]

    level, expected = ml4its_ndt(np.concatenate(rescaled(rows(data, "train"))), False), rescaled(rows(data, "test"))
    np.testing.assert_allclose(np.concatenate(saved(out, "score")), np.concatenate(expected), atol=1e-5)
    np.testing.assert_allclose(np.concatenate(saved(out, "threshold")), level, rtol=1e-4)
    assert metrics["protocol"]["pa_f1"] == metrics["pooled"]["pa_f1"] == pooled_pa_f1([one > level for one in expected])
    assert metrics["pooled"]["pa_f1"] > 0.8 > metrics["random"]["pooled"]["pa_f1"]
    assert "own range. [reads test rows]" in run_summary(metrics) and "[per-set constant]" in run_summary(metrics)

    other = tmp_path / "other"
    run(RunSpec("linear", "msl", other, write_msl(other, CHANNELS, (5, 60)), protocol="published", report=False))
    for field in ("score", "is_anomaly"):  # labels play no part
        np.testing.assert_array_equal(np.concatenate(saved(other, field)), np.concatenate(saved(out, field)))


def test_a_causal_runs_paper_protocol_has_the_papers_score_and_threshold(tmp_path):
    data, out = write_msl(tmp_path / "data", CHANNELS), tmp_path / "out"
    metrics = run(RunSpec(QUICK_NETWORK, "msl", out, data, overrides=tiny_overrides(QUICK_NETWORK), report=False))
    fleet, _ = store.load(out / "model")
    levels = [ndt(fleet.entities[name].references["paper"].scores) for name in CHANNELS]
    alerts = [score > level for score, level in zip(saved(out, "paper_score"), levels, strict=True)]
    found = metrics["paper_protocol"]
    assert found["threshold"] == "ndt-channels" and metrics["protocol"] == {"name": "causal"}
    assert found["pooled"]["pa_f1"] == pytest.approx(pooled_pa_f1(alerts))
    assert found["pooled"]["recall"] == pytest.approx(np.mean([one[100:110] for one in alerts]))
    assert found["pooled"]["f1"] != metrics["pooled"]["f1"]


def test_the_users_threshold_replaces_the_protocols(tmp_path):
    overrides = {"threshold.name": "pot-on-test"}
    spec = RunSpec(
        "pca", "smd", tmp_path, write_smd(tmp_path, ["machine-1-2"]), overrides=overrides, protocol="published"
    )
    (step, _) = run(spec)["protocol"]["steps"]
    assert "POT, fitted on the test" in step["step"] and step["reads_test_rows"] and not step["per_set_constant"]


@pytest.mark.parametrize("dataset", ["smd", "smap", "msl", "nab", "mba"])
@pytest.mark.parametrize("model", [*registry.PAPERS, "lstm-ndt"])
def test_a_threshold_that_reads_test_rows_is_listed_so_and_every_constant_has_a_source(model, dataset):
    protocol, entity = protocol_of(model, dataset), "machine-2-1" if dataset == "smd" else dataset
    level, rng = protocol.level_for(dataset, entity), np.random.default_rng(0)
    listed = steps(protocol, dataset, {entity: level}, {})
    train, test = rng.exponential(size=(2, 20_000, 1))
    calm, rough = (thresholds(level, Errors(train, one), ThresholdConfig())[0] for one in (test / 9, test * 9))
    assert [step for step in listed if not step["reads_labels"]][-2]["reads_test_rows"] == (calm != rough)
    assert all(step["source"] for step in listed if step["per_set_constant"])


def test_each_papers_targets_and_constants():
    assert protocol_of("mtranad", "smap").entities["smap"] == ("P-1",)
    assert [protocol_of(name, "msl").targets for name in registry.PAPERS] == ["first", "all", "all", "all", "telemetry"]
    by_group = [protocol_of("mtad-tf", "smd").level_for("smd", f"machine-{group}-1") for group in (1, 3)]
    assert [level.initial_quantile for level in by_group] == [0.995, 0.9999]
    assert protocol_of("mtranad", "mba").level_for("mba", "mba") == Level("copied-spot", 1e-5, 0.93, 1.04)
    with pytest.raises(InputError, match="auto has no paper"):
        protocol_of("auto", "smd")


@pytest.mark.parametrize(
    ("study", "arguments", "lines"),
    [
        (ladder, as_flags(tiny_overrides(QUICK_NETWORK)), 2 + 9),
        (collapse, ["--datasets", "msl", "--steps", "2", "--window", "2"], 2 + 2),
    ],
)
@pytest.mark.slow
def test_each_study_of_a_protocol_writes_its_table(tmp_path, monkeypatch, study, arguments, lines):
    data = write_msl(tmp_path / "data", CHANNELS[:2])
    monkeypatch.setattr(sys, "argv", ["study", "--data-dir", str(data), "--out", str(tmp_path / "out"), *arguments])
    monkeypatch.setattr(collapse, "_variants", lambda steps: {"one": {"model.kl": "window"}})  # each is compiled anew
    study.main()
    table = (tmp_path / "out/table.md").read_text()
    assert len(table.splitlines()) == lines and "nan" not in table


@pytest.mark.parametrize(("model", "machine"), [("gtad", "machine-3-6"), ("dcff-mtad", "machine-1-1")])
def test_a_papers_one_machine_is_taken_if_present_and_its_absence_is_said(tmp_path, caplog, model, machine):
    spec, others = RunSpec(model, "smd", tmp_path, protocol="published"), ["machine-1-2", "machine-2-1"]
    protocol = protocol_of(model, "smd")
    for present, used, said in (
        ([*others, machine], [machine], "this run uses it"),
        (others, others, "this run lacks"),
    ):
        assert published_entities(spec, lambda wanted, present=present: wanted or present) == used
        (first, *_) = steps(protocol, "smd", dict.fromkeys(used, protocol.level), {})
        assert f"We infer that the paper's figure is {machine}'s" in first["step"] and said in first["step"]
    assert caplog.text.count(f"{machine} is absent") == 1 and protocol.average == "mean"


def test_dcff_mtads_level_on_smd_is_ndt_of_the_total_score():
    errors = np.random.default_rng(0).exponential(size=(5000, 6))
    level = protocol_of("dcff-mtad", "smd").level_for("smd", "machine-1-1")
    assert thresholds(level, Errors(errors, errors), ThresholdConfig())[0] == ml4its_ndt(errors.sum(1), True)


def test_a_figure_that_labels_chose_is_called_an_oracles(tmp_path):
    data = write_smd(tmp_path, ["machine-1-2", "machine-2-1"])
    metrics = run(RunSpec("pca", "smd", tmp_path, data, protocol="published", departures={"oracle": ("smd",)}))
    protocol = metrics["protocol"]
    assert protocol["figure"] == protocol_of("mtad-tf", "smd").figure("smd") == "oracle_pa_f1"
    assert protocol["oracle_pa_f1"] == metrics["pooled"]["oracle_pa_f1"] and protocol["steps"][-1]["reads_labels"]
    assert "the oracle F1 is" in run_summary(metrics) and protocol_of("mtad-tf", "msl").figure("msl") == "pa_f1"


def test_only_one_machine_can_give_each_papers_recalls():
    machines = smd_evidence.read_lengths()
    assert (len(machines), sum(map(sum, machines.values())), sum(map(len, machines.values()))) == (28, 29_444, 327)
    assert [row[:2] for row in smd_evidence.evidence(machines)] == [
        ["GTAD", "machine-3-6"],
        ["DCFF-MTAD", "machine-1-1"],
    ]
    assert smd_evidence.hits_for(machines["machine-3-6"], 0.9690).tolist() == [1157]
    assert smd_evidence.reachable([2, 5]).tolist() == [0, 2, 5, 7]
