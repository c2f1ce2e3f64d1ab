"""Settings, reloads, silences, `--check`, backups and damage."""

import argparse
import shutil
import sqlite3

import pytest

from mtad_jax import InputError
from mtad_jax.cli.config_file import options_of
from mtad_jax.cli.live_flags import add_serve
from mtad_jax.cli.main import main
from mtad_jax.service.config import ServiceConfig
from mtad_jax.service.prometheus.alerting import iso
from mtad_jax.service.store import event_log
from tests.service.small_site import STEPS_A_DAY, at, found, judge

SETTINGS = """
state = "state"
prometheus = "{url}"
step = "10m"
history = "8d"
delay = "0"
share_by = "app"
{more}
[query]
load = "load"
memory = "memory"
[query.heat]
promql = "heat"
"""


@pytest.fixture
def settings(site, tmp_path):
    """Writes the file, and gives the function that reads it."""

    def read():
        add_serve(parser := argparse.ArgumentParser())
        return ServiceConfig.of(options_of(parser.parse_args(["--config", str(tmp_path / "mtad.toml")])))

    def write(more="", of_heat=""):
        (tmp_path / "mtad.toml").write_text(SETTINGS.format(url=site.url, more=more) + of_heat)
        return read

    return write


def test_a_reload_brings_a_querys_controls_and_a_bad_file_leaves_the_old_ones(serve, site, settings):
    for first in (3, 23, 43):
        site.rows("a", "heat", at(first), at(first + 4))[:] -= 25
    service = serve().wind_on(20, at_once=20)
    service.reload(settings(of_heat='direction = "up"'))
    assert len(service.wind_on(20, at_once=20).events()) == 1 and service.metric("mtad_settings_up") == 1
    config = service.config
    for more, of_heat, message in (
        ("step = [", "", "valid TOML"),
        ("", 'direction = "sideways"', "unknown direction"),
        ("", 'directoin = "up"', "Did you mean 'direction'"),
        ('listen = "127.0.0.1:1"', "", "Restart it"),
        ("", '[query.new]\npromql = "sum("', "parse error"),
    ):
        service.reload(settings(more, of_heat))
        assert service.config is config and message in service.health.problems["settings"]
    assert len(service.wind_on(20, at_once=20).events()) == 1 and service.metric("mtad_settings_up") == 0
    service.reload(settings())
    assert not service.health.problems


def test_another_sensitivity_keeps_what_has_been_accepted(serve, site):
    site.rows("a", "memory", at(2))[:] += 20
    service = serve().wind_on(8, at_once=8)
    judge(service, service.events()[0], "new-normal")
    assert not serve(overrides={"threshold.sensitivity": 0.9}).wind_on(4).events(open="true")


def test_silences_are_maintenance_for_their_entities_even_once_alertmanager_has_forgotten_them(
    serve, site, alertmanager
):
    def silence(name, *matchers):
        fields = [dict(zip(("name", "value", "isRegex", "isEqual"), matcher, strict=True)) for matcher in matchers]
        return {"id": name, "startsAt": iso(at(1)), "endsAt": iso(at(100)), "matchers": fields}

    alertmanager.silences = [
        silence("hosts", ("instance", "a|b", True, True), ("entity", "b", False, False)),
        silence("one alert", ("incident", "1", False, True)),
        silence("one kind", ("kind", "stuck", False, True)),
    ]
    for name in "ab":
        site.rows(name, "memory", at(2), at(50))[:] += 25
    service = serve(alertmanager=[alertmanager.url], use_silences=True, refit="1d").wind_on(110, at_once=55)
    assert found(service) == [("b", "anomaly", "memory")]
    alertmanager.silences = []
    site.rows("a", "memory", at(150), at(154))[:] += 12
    assert found(service.wind_on(48, at_once=24))[1:] == [("a", "anomaly", "memory")]
    assert service.metric("mtad_model_age_seconds", entity="a") < 24 * 600
    alertmanager.down = True
    assert service.wind_on(1).metric("mtad_silences_up") == 0


def test_check_says_what_it_would_watch_and_changes_nothing(site, alertmanager, settings, clock, tmp_path, capsys):
    def checked(*more, **settings_given):
        settings(**settings_given)
        main(["serve", "--config", str(tmp_path / "mtad.toml"), "--check", *more])
        return capsys.readouterr().out

    said = checked("--alertmanager", alertmanager.url)
    for part in (
        "Entities      5 (a, b, c and 2 more)",
        "3 for each entity, and 15 in all",
        "about 8 days",
        "Memory",
        "Disk",
    ):
        assert part in said
    for more, of_heat, message in (
        (["--query", "laod"], "", "'laod' gave no series"),
        (["--direction", "haet=up"], "", "Did you mean 'heat'"),
        (["--share-by", "team"], "", "no series has the label team"),
        (["--alertmanager", site.url], "", "Alertmanager"),
    ):
        site.failures = [(401, "")] * (message == "Alertmanager")
        with pytest.raises(SystemExit, match="2"):
            checked(*more, of_heat=of_heat)
        assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["mtad.toml"] and not alertmanager.take()


def test_a_backup_of_a_running_service_goes_on_as_the_service_does(serve, site, tmp_path, capsys):
    site.rows("a", "heat", at(2), at(12))[:] += 25
    service = serve().wind_on(5, at_once=5)
    main(["backup", str(tmp_path / "state"), "--out", str(tmp_path / "copy")])
    service.wind_on(15, at_once=15)
    restored = serve(state=tmp_path / "copy").settle()
    assert restored.events() == service.events() and not restored.health.fits
    assert restored.stored("pod-9")[2].score == pytest.approx(service.stored("pod-9")[2].score, rel=1e-3)
    for state, out, message in (("state", "copy", "isn't empty"), ("nothing", "other", "isn't a service's state")):
        with pytest.raises(SystemExit, match="2"):
            main(["backup", str(tmp_path / state), "--out", str(tmp_path / out)])
        assert message in capsys.readouterr().err


def _overwritten(path, share):
    with path.open("r+b") as file:
        file.seek(int(share * path.stat().st_size) // 4096 * 4096)
        file.write(b"\xff" * 40_000)


def _with_a_bad_cell(path):
    with sqlite3.connect(path) as connection:
        connection.execute("UPDATE entities SET labels = '{'")
    connection.close()


@pytest.mark.parametrize(
    ("damage", "keeps_events"),
    [
        (lambda path: _overwritten(path, 0), False),
        (lambda path: _overwritten(path, 0.6), True),
        (_with_a_bad_cell, True),
    ],
)
def test_a_damaged_store_is_set_aside_and_rebuilt(serve, site, tmp_path, damage, keeps_events):
    site.rows("a", "heat", at(2), at(5))[:] += 25
    service = serve().wind_on(8, at_once=8)
    judge(service, service.events()[0], "real")
    service.registry.database.run("PRAGMA wal_checkpoint(TRUNCATE)")
    service.registry.database.close()
    shutil.copytree(tmp_path / "state", state := tmp_path / "copy", ignore=shutil.ignore_patterns("*-wal", "*-shm"))
    damage(state / "service.sqlite")
    service = serve(state=state, retire="1h").wind_on(1)
    assert (
        service.health.ready
        and (state / "damaged/service.sqlite").exists()
        and "set aside" in service.http.get("/api/v1/status").text
    )
    assert [event["verdict"] for event in service.events()] == ["real" if keeps_events else None]
    assert service.metric("mtad_store_rebuilt_timestamp_seconds") > 0


def test_a_rebuilt_store_keeps_an_accepted_change_and_check_finds_the_damage(serve, site, settings, tmp_path, capsys):
    site.rows("a", "memory", at(2))[:] += 20
    service = serve().wind_on(8, at_once=8)
    judge(service, service.events()[0], "new-normal")
    service.registry.database.run("PRAGMA wal_checkpoint(TRUNCATE)")
    shutil.copytree(tmp_path / "state", state := tmp_path / "copy", ignore=shutil.ignore_patterns("*-wal", "*-shm"))
    _overwritten(state / "service.sqlite", 0.6)
    settings()
    with pytest.raises(SystemExit, match="2"):
        main(["serve", "--config", str(tmp_path / "mtad.toml"), "--state", str(state), "--check"])
    assert "A start would set it aside" in capsys.readouterr().err
    assert len(serve(state=state, retire="1h").wind_on(10, at_once=5).events()) == 1


def test_the_cap_on_events_spares_those_that_a_refit_needs(serve, site, monkeypatch):
    monkeypatch.setattr(event_log, "_MOST_KEPT", 1)
    for first in (2, 20, 40):
        site.rows("a", "heat", at(first), at(first + 3))[:] += 25
    service = serve(history="3d").wind_on(STEPS_A_DAY, at_once=72)
    assert len(service.events()) == 3 and len(service.wind_on(3 * STEPS_A_DAY, at_once=216).events(entity="a")) == 1


def test_pushed_rows_have_no_groups(model, start):
    with pytest.raises(InputError, match="--share-by needs --prometheus"):
        start(model=model, share_by="app")
