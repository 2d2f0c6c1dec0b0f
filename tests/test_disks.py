"""A finished fit survives a full disk, a file that is held open, and a share without locks or chmod."""

import errno
import io
import os
import re
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import bayes_fmmr as bf
from bayes_fmmr.cli import main
from bayes_fmmr.cli.output import write_results
from bayes_fmmr.cli.terminal import say
from bayes_fmmr.datasets import simulate_planted
from bayes_fmmr.results.storage.netcdf import to_bytes

resource, fcntl = pytest.importorskip("resource"), pytest.importorskip("fcntl")


@pytest.fixture(scope="module")
def screen():
    data = simulate_planted(60, 4, 2, 1, n_biomarkers=1)
    return bf.Screen(data.X, data.Y)


@pytest.fixture(scope="module")
def fit(screen):
    return bf.FMMR(1).fit_map(screen, cores=1)


@pytest.fixture
def out(tmp_path, monkeypatch):
    """A folder for results, and a temporary folder of the test's own."""
    for name in ("out", "temporary"):
        (tmp_path / name).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    return tmp_path / "out"


def contents(folder):
    return {
        file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()
    }


def failing(monkeypatch, module, name, code, when=lambda *_: True):
    real = getattr(module, name)

    def stand_in(*arguments, **options):
        if when(*arguments):
            raise OSError(code, os.strerror(code))
        return real(*arguments, **options)

    monkeypatch.setattr(module, name, stand_in)


def fill(monkeypatch, folder):
    failing(monkeypatch, Path, "write_bytes", errno.ENOSPC, lambda path, _: path.is_relative_to(folder))


@contextmanager
def file_size_limit(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def analyze(screen, out):
    return bf.analyze(screen, out, model=bf.FMMR(1), method="map", groups=[list(screen.Y)], cores=1)


@pytest.mark.parametrize("share", [0.0, 0.3, 0.99])
def test_a_write_that_fails_midway_is_an_error_and_leaves_the_earlier_fit(fit, out, share):
    fit.save(out / "fit.nc")
    earlier = contents(out)
    with pytest.raises(OSError, match="Make room"), file_size_limit(int(share * len(earlier["fit.nc"]))):
        fit.save(out / "fit.nc")
    assert contents(out) == earlier


def test_a_fit_needs_no_disk_to_become_bytes(fit, out):
    with file_size_limit(0):
        content = to_bytes(fit.record)
    (out / "fit.nc").write_bytes(content)
    assert_frame_equal(bf.load(out / "fit.nc").biomarkers(), fit.biomarkers())


def test_a_fit_that_its_folder_cannot_take_is_saved_elsewhere(fit, out, monkeypatch):
    fill(monkeypatch, out)
    with pytest.raises(OSError, match="No space left") as caught:
        write_results(fit, out)
    assert_frame_equal(
        bf.load(re.search(r"fit is in (\S+\.nc)", str(caught.value))[1]).biomarkers(), fit.biomarkers()
    )
    assert contents(out) == {}


def test_an_analysis_resumes_from_a_fit_that_was_saved_elsewhere(screen, out, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left") as caught:
        fill(patch, out)
        analyze(screen, out)
    rescued = Path(re.search(r"fit is in (\S+\.nc)", str(caught.value))[1])
    rescued.rename(out / "fits" / rescued.name)
    assert analyze(screen, out).n_fitted == 0
    earlier = contents(out)
    failing(monkeypatch, os, "replace", errno.EACCES, lambda _, target: Path(target).name == "index.html")
    with pytest.raises(OSError, match=r"index\.html.*Excel.*fits are safe in"):
        analyze(bf.Screen(screen.X, screen.Y + 1), out)
    assert contents(out).items() > earlier.items()


def test_a_file_that_is_held_open_leaves_the_earlier_results_and_the_new_fit(
    fit, screen, out, monkeypatch, capsys
):
    write_results(fit, out)
    earlier, other = contents(out), bf.FMMR(1).fit_map(screen.select("drug_1"), cores=1)
    failing(monkeypatch, os, "replace", errno.EACCES, lambda _, target: Path(target).name == "report.html")
    with pytest.raises(OSError, match=r"report\.html"):
        write_results(other, out)
    assert str(out / "unfinished.nc") in capsys.readouterr().err
    assert_frame_equal(bf.load(out / "unfinished.nc").biomarkers(), other.biomarkers())
    (out / "unfinished.nc").unlink()
    assert contents(out) == earlier


def test_a_share_without_locks_links_chmod_or_fsync_takes_the_results(fit, screen, out, monkeypatch):
    fit.save(out / "fit.nc")
    for name in ("chmod", "fchmod", "link", "fsync"):
        failing(monkeypatch, os, name, errno.EOPNOTSUPP)
    failing(monkeypatch, fcntl, "flock", errno.ENOLCK)
    with pytest.warns(UserWarning, match="Cannot lock"):
        write_results(fit, out)
    assert "command" in bf.load(out / "fit.nc").record.run
    with pytest.warns(UserWarning, match="Cannot lock"):
        assert analyze(screen, out / "whole").report.is_file()


def test_loading_takes_no_lock(fit, out):
    fit.save(out / "fit.nc")
    with (out / "fit.nc").open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert bf.load(out / "fit.nc").method == "map"


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [("cp1252", "-1.5 >= 2 µM, R², é?"), ("ascii", "-1.5 >= 2 uM, R2, e?"), ("utf-8", None)],
)
def test_signs_survive_the_outputs_code_page(monkeypatch, encoding, shown):
    text, raw = "−1.5 ≥ 2 µM, R², é胃", io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw, encoding))
    monkeypatch.setattr("bayes_fmmr.cli.app", lambda **_: say(text))
    main()
    assert raw.getvalue().decode(encoding).strip() == (shown or text)
