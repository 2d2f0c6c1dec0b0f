import gzip
import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pooch
import pytest

from bayes_fmmr import InputError, datasets
from bayes_fmmr.datasets import gdsc

PINNED = dict(gdsc._FILES)
CONTENTS = (
    gzip.compress(b"COSMIC_ID,Drug_1_IC50,Drug_2_IC50\n11,0.5,-1\n12,1.5,2\n13,-2,\n"),
    gzip.compress(b"COSMIC_ID,TISSUE_FACTOR,A_mut\n11,lung,0\n12,lung,1\n13,skin,0\n"),
    b"DRUG_ID,DRUG_NAME,TARGET,TARGET_PATHWAY\n1,Alpha,EGFR,RTK\n2,Beta,ABL,ABL\n",
)


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """A server on loopback in place of the real host, with made-up files and an empty cache."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(server.files[self.path.rpartition("/")[2]])

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.files = [], dict(zip(PINNED, CONTENTS, strict=True))
        sums = {
            name: (PINNED[name][0], hashlib.sha256(body).hexdigest()) for name, body in server.files.items()
        }
        monkeypatch.setattr(gdsc, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(gdsc, "_FILES", sums)
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("BAYES_FMMR_DATA", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_the_files_are_downloaded_once(server):
    screen = datasets.load_gdsc()
    assert screen.Y["Alpha"].tolist() == [0.5, 1.5, -2]
    assert screen.tissues.tolist() == ["lung", "lung", "skin"]
    assert datasets.load_gdsc("beta").drug_info["target"].tolist() == ["ABL"]
    assert server.requests == [f"/{folder}/{name}" for name, (folder, _) in PINNED.items()]


def test_a_wrong_checksum_is_refused_and_not_kept(server, tmp_path):
    server.files["IC50_v17.csv.gz"] = b"something else"
    with pytest.raises(InputError, match="checksum is wrong"):
        datasets.load_gdsc()
    assert not list((tmp_path / "cache").iterdir())


def test_without_a_connection_it_says_how_to_supply_the_files(server, monkeypatch):
    monkeypatch.setattr(server, "verify_request", lambda *_: False)  # hangs up on every caller
    with pytest.raises(InputError, match=r"(?s)BAYES_FMMR_DATA.*genomic_features_v17\.csv\.gz"):
        datasets.load_gdsc()


def test_a_folder_of_files_is_used_without_the_network(server, monkeypatch, tmp_path):
    monkeypatch.setenv("BAYES_FMMR_DATA", str(tmp_path))
    with pytest.raises(InputError, match=r"IC50_v17\.csv\.gz is neither there"):
        datasets.load_gdsc()
    for name, body in server.files.items():
        (tmp_path / name).write_bytes(body)
    assert datasets.load_gdsc().Y.shape == (3, 2)
    assert not server.requests


@pytest.mark.filterwarnings("error::bayes_fmmr.InputWarning")
def test_the_real_screen(data_dir, monkeypatch):
    monkeypatch.setenv("BAYES_FMMR_DATA", str(data_dir))
    folder = data_dir / "gdsc-v17"
    for name, (_, checksum) in PINNED.items():
        assert hashlib.sha256((folder / name).read_bytes()).hexdigest() == checksum
    screen = datasets.load_gdsc()
    published = pd.read_csv(folder / "IC50_v17.csv.gz", index_col=0).loc[screen.Y.index]
    assert screen.Y.shape == (988, 265)
    pd.testing.assert_series_equal(screen.Y["Nilotinib"], published["Drug_1013_IC50"], check_names=False)
    assert screen.X["BCR-ABL_mut"].sum() == 6
    assert screen.drug_info["name"].duplicated().sum() == 15
    assert screen.tissues.notna().all()
