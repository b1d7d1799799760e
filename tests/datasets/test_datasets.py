import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pooch
import pytest

from contbal import datasets
from contbal.datasets import _lottery
from contbal.datasets._fetch import Source, fetch
from contbal.exceptions import FileError

CONTENT = b"a file made for this test\n" * 100

# Means and standard deviations in the summary table of Yu (2026).
PUBLISHED = {
    "earn": (10.318, 13.163),
    "prize": (55.196, 61.803),
    "age": (46.945, 13.797),
    "high_school": (3.603, 1.071),
    "college": (1.367, 1.601),
    "male": (0.578, 0.495),
    "tickets": (4.570, 3.282),
    "working": (0.802, 0.400),
    "year_won": (1986.059, 1.294),
    "earn_m6": (11.965, 11.790),
    "earn_m5": (12.115, 11.992),
    "earn_m4": (12.037, 12.081),
    "earn_m3": (12.820, 12.654),
    "earn_m2": (13.479, 12.965),
    "earn_m1": (14.468, 13.624),
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        self.send_response(self.server.status)
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        self.wfile.write(self.server.body)

    def log_message(self, *args):
        pass


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.delenv("CONTBAL_DATA", raising=False)
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache" / name)
    return tmp_path / "cache" / "contbal"


@pytest.fixture
def server(cache, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.body = 0, 200, CONTENT
        url = f"http://127.0.0.1:{server.server_port}/lottery.RData"
        server.source = Source("lottery.RData", url, hashlib.sha256(CONTENT).hexdigest())
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_the_lottery_matches_the_papers_summary_table(reference_data):
    lottery = datasets.load_lottery()
    assert list(lottery.columns) == list(PUBLISHED)
    assert list(lottery.index) == list(range(237))
    moments = lottery.agg(["mean", "std"]).T
    np.testing.assert_allclose(moments, list(PUBLISHED.values()), rtol=0, atol=5e-4)


def test_a_file_is_downloaded_once_and_then_read_from_the_cache(server, cache):
    first, second = fetch(server.source), fetch(server.source)
    assert first == second == (cache / "lottery.RData").resolve()
    assert first.read_bytes() == CONTENT
    assert server.requests == 1


def test_a_damaged_cache_is_downloaded_again(server):
    fetch(server.source).write_bytes(CONTENT[:10])
    assert fetch(server.source).read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (200, CONTENT.upper(), "wrong checksum"),
        (200, CONTENT[:50], "could not be downloaded|wrong checksum"),
        (404, CONTENT, "could not be downloaded"),
    ],
    ids=["altered", "cut short", "not found"],
)
def test_a_bad_download_is_an_error_and_leaves_nothing_behind(server, cache, status, body, cause):
    server.status, server.body = status, body
    with pytest.raises(FileError, match=cause):
        fetch(server.source)
    assert not list(cache.iterdir())


def test_offline_the_error_says_where_to_put_the_file_and_that_works(server, cache, monkeypatch):
    monkeypatch.setattr(_lottery, "SOURCE", server.source)
    server.shutdown()
    server.server_close()
    with pytest.raises(FileError, match="CONTBAL_DATA") as caught:
        datasets.load_lottery()
    assert server.source.url in str(caught.value)
    assert str(cache / "lottery.RData") in str(caught.value)
    (cache / "lottery.RData").write_bytes(CONTENT)
    assert fetch(server.source).read_bytes() == CONTENT


def test_the_users_folder_is_checked_and_never_replaced_by_a_download(
    server, tmp_path, monkeypatch
):
    monkeypatch.setenv("CONTBAL_DATA", str(tmp_path))
    path = tmp_path / "lottery.RData"
    with pytest.raises(FileError, match="cannot be read"):
        fetch(server.source)
    path.write_bytes(b"something else")
    with pytest.raises(FileError, match="checksum differs"):
        fetch(server.source)
    assert path.read_bytes() == b"something else"
    path.write_bytes(CONTENT)
    assert fetch(server.source) == path
    assert server.requests == 0


def test_the_rand_dose_is_the_log_of_the_experiments_five_coinsurance_rates():
    rand = datasets.load_rand()
    assert len(rand) == 20190
    assert not rand.isna().any().any()
    rates = np.expm1(np.unique(rand["lncoins"]))
    np.testing.assert_allclose(rates, [0, 25, 50, 95, 100], atol=1e-3)
