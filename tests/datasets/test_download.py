import threading
import types
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from mtad_jax import InputError
from mtad_jax.datasets import download, smd

CONTENT = b"hello\n"
GIT_HASH = "ce013625030ba8dba906f756967f9e9ca394464a"  # from `git hash-object`


class Mirror(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests.append((self.path, self.headers["Range"]))
        if server.refusals:
            status, retry_after = server.refusals.pop(0)
            self.send_response(status)
            if retry_after:
                self.send_header("Retry-After", retry_after)
            self.end_headers()
            return
        start = int(self.headers["Range"][6:-1]) if self.headers["Range"] and server.ranges else 0
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", len(server.content) - start)
        self.end_headers()
        self.wfile.write(server.content[start : 3 if len(server.requests) == server.cut else None])

    def log_message(self, *arguments):
        pass


@pytest.fixture
def mirror(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Mirror) as server:
        server.requests, server.content, server.cut, server.ranges = [], CONTENT, None, True
        server.refusals = []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("MTAD_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        pinned = {path: file._replace(git_blob_sha1=GIT_HASH) for path, file in download.upstream().items()}
        monkeypatch.setattr(download, "upstream", lambda: pinned)
        yield server
        server.shutdown()


@pytest.mark.parametrize("ranges", [True, False])
def test_a_download_that_is_cut_short_resumes(mirror, tmp_path, ranges):
    mirror.cut, mirror.ranges = 6, ranges
    with pytest.raises(InputError, match="run again"):
        smd.entities(tmp_path, None)
    assert len(smd.entities(tmp_path, None)) == 28
    assert len(mirror.requests) == 28 * 4 + 1 and mirror.requests[6] == (mirror.requests[5][0], "bytes=3-")
    assert [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()] == [CONTENT] * 112
    file = download.upstream()["ServerMachineDataset/train/machine-1-1.txt"]
    assert mirror.requests[0][0] == f"/{file.repository}/{file.commit}/{file.path}"


def test_a_cut_download_of_one_machine_leaves_a_folder_of_some_as_it_is(mirror, tmp_path):
    smd.entities(tmp_path, ["machine-1-2"])
    mirror.cut = 5
    with pytest.raises(InputError, match="run again"):
        smd.entities(tmp_path, ["machine-1-4"])
    assert smd.entities(tmp_path, None) == ["machine-1-2"]


def test_a_file_with_the_wrong_hash_is_not_kept(mirror, tmp_path):
    mirror.content = b"other\n"
    with pytest.raises(InputError, match="checksum"):
        smd.entities(tmp_path, ["machine-1-2"])
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.fixture
def waits(monkeypatch):
    monkeypatch.setattr(download, "time", types.SimpleNamespace(sleep=(seconds := []).append, time=lambda: 0))
    return seconds


def test_a_busy_server_is_asked_again_when_it_says(mirror, tmp_path, waits):
    mirror.refusals = [(503, None), (500, None), (429, "40"), (429, "Thu, 01 Jan 1970 00:01:30 GMT")]
    assert smd.entities(tmp_path, ["machine-1-2"]) == ["machine-1-2"]
    assert 1 <= waits[0] < waits[1] <= 3 and waits[2:] == [40, 90]


@pytest.mark.parametrize(
    ("refusal", "requests", "named"),
    [((404, None), 1, "404"), ((502, "x"), 6, "502"), ((429, "3600"), 1, "60 minutes")],
)
def test_asking_again_has_an_end(mirror, tmp_path, waits, refusal, requests, named):
    mirror.refusals = [refusal] * 20
    with pytest.raises(InputError, match=named):
        smd.entities(tmp_path, None)
    assert len(mirror.requests) == requests


def test_hosts_that_share_a_folder_fetch_each_file_once(mirror, tmp_path):
    with ThreadPoolExecutor(4) as hosts:
        assert list(hosts.map(lambda _: smd.entities(tmp_path, None), range(8))) == [smd.MACHINES] * 8
    assert len(mirror.requests) == 112
    assert [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()] == [CONTENT] * 112


def test_the_pinned_hashes_are_those_of_the_real_files(real_data):
    present = {path: file for path, file in download.upstream().items() if (real_data / path).exists()}
    assert len(present) > 200
    for path, file in present.items():
        assert download.blob_sha1((real_data / path).read_bytes()) == file.git_blob_sha1, path
