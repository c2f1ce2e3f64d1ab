import json
import re
import socket

import pytest

from mtad_jax.cli.config_file import options_of
from mtad_jax.cli.main import build_parser, main
from mtad_jax.service.config import Query, ServiceConfig
from tests.helpers import ROOT

READING = ["--prometheus", "http://127.0.0.1:1", "--query", "up"]


def config(*flags):
    options = options_of(build_parser().parse_args(["serve", *map(str, flags)]))
    assert json.loads(json.dumps(options)) == options
    return ServiceConfig.of(options)


def test_flags_win_over_the_file_and_its_paths_count_from_its_folder(tmp_path):
    text = 'state = "kept"\nsensitivity = 2\nmax-entities = 7\nalert_on = ["stuck", "drift"]\nset.model.window = 48\n'
    (path := tmp_path / "mtad.toml").write_text(text + (ROOT / "deploy/mtad.toml").read_text())
    found = config("--config", path, "--step", "15s", "--alertmanager", "http://a:1/", "--alertmanager", "http://b:1")
    assert (found.state, found.most_entities, found.merge_gap, found.refit) == (tmp_path / "kept", 7, 5, 86_400)
    assert (found.source.step, found.source.history_steps, found.source.by) == (15, 80_640, ("instance",))
    assert [server.url for server in found.alertmanagers] == ["http://a:1", "http://b:1"]
    assert Query("load", "node_load1") in found.source.queries
    assert found.overrides == {"threshold.sensitivity": "2", "threshold.alert_on": "stuck,drift", "model.window": "48"}


def test_a_given_model_is_refitted_only_if_asked():
    assert not config("--state", "s", "--model", "m", *READING).fits
    assert config("--state", "s", "--model", "m", "--refit", "12h").refit == 43_200
    never = config("--state", "s", *READING, "--refit", "never")
    assert (never.refit, never.fits, never.host) == (None, True, "127.0.0.1")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "--prometheus URL .* or --model"),
        (READING[:2], "--query"),
        (["--model", "m", "--query", "up"], "--query needs --prometheus"),
        (["--prometheus", "me:hunter2@host:9090", "--query", "up"], "with its http://"),
        ([*READING, "--step", "soon"], "--step takes a time"),
        ([*READING, "--step", "0"], "--step must be above 0"),
        ([*READING, "--history", "10m"], "--history must span"),
        ([*READING, "--by", "a-b"], "--by takes names of labels"),
        ([*READING, "--listen", "everywhere"], "--listen takes HOST:PORT"),
        ([*READING, "--listen", "192.0.2.1:8750"], "needs a token"),
        ([*READING, "--token-file", "absent"], "can't read the secret"),
        ([*READING, "--listen", "127.0.0.1:0", "--threshold", "pot-on-test"], "reads later rows"),
        ([*READING, "--listen", "127.0.0.1:0", "--set", "model.windw=3"], "Did you mean 'model.window'"),
        (["--config", "wrong.toml"], "wrong.toml: unknown key 'stepp'. Did you mean 'step'"),
        (["--config", "absent.toml"], "absent.toml: No such file"),
        (["--model", "absent", "--listen", "127.0.0.1:0"], "isn't a saved model"),
        (["--model", "m", "--listen", "127.0.0.1:0", "--state", "."], "holds models that aren't the service's"),
    ],
)
def test_bad_flags_get_one_message(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wrong.toml").write_text("stepp = 1")
    (tmp_path / "models/mine").mkdir(parents=True)
    with pytest.raises(SystemExit, match="2"):
        main(["serve", "--state", "state", *flags])
    said = capsys.readouterr().err
    assert re.search(message, said) and said.count("\n") == 1 and "hunter2" not in said
    assert (tmp_path / "models/mine").exists()


def test_a_port_that_is_taken_is_named(tmp_path, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(SystemExit, match="2"):
        main(["serve", "--state", str(tmp_path), *READING, "--listen", f"127.0.0.1:{taken.getsockname()[1]}"])
    assert "already in use. Choose another --listen" in capsys.readouterr().err
