import csv
import os
import re

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_fmmr import InputError
from bayes_fmmr.system.files import as_csv, check_writable, read_text, safe_name, write_file, write_files


def test_an_interrupted_write_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "fit.nc"
    write_file(path, "earlier")

    def contents():
        yield path, "half"
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_files(contents())
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_an_unwritable_output_is_named(tmp_path):
    (tmp_path / "file").touch()
    for path, folder in ((tmp_path, False), (tmp_path / "file", True), (tmp_path / "file" / "under", False)):
        with pytest.raises(InputError, match="Cannot write"):
            check_writable(path, folder=folder)
    check_writable(tmp_path / "new" / "out", folder=True)
    assert not list((tmp_path / "new" / "out").iterdir())


def test_a_folder_that_denies_writing_is_refused_after_one_try(tmp_path, monkeypatch):
    """On Windows `os.access` calls such a folder writable, and tempfile would try names for ever."""
    tries = []

    def deny(path, *_):
        tries.append(path)
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="Permission denied"):
        patch.setattr(os, "open", deny)
        check_writable(tmp_path, folder=True)
    assert len(tries) == 1


def test_a_private_file_stays_private(tmp_path):
    (tmp_path / "fit.nc").touch(mode=0o600)
    write_file(tmp_path / "fit.nc", "new")
    assert (tmp_path / "fit.nc").stat().st_mode & 0o777 == 0o600


def test_formulas_stay_text_and_numbers_stay_numbers():
    frame = pd.DataFrame({"=A1": ["+x", "-1.5"], "n": [-2.0, 1], "c": pd.Categorical(["@a", "b"])})
    text = as_csv(frame.set_axis(pd.Index(["=SUM(A1)", "ok"], name="-id")), index=True)
    assert list(csv.reader(text.splitlines())) == [
        ["'-id", "'=A1", "n", "c"],
        ["'=SUM(A1)", "'+x", "-2.0", "'@a"],
        ["ok", "-1.5", "1.0", "b"],
    ]
    assert frame.iloc[0, 0] == "+x"


@given(st.lists(st.text() | st.sampled_from(["../a", "a", "A", "con", "<script>", ""]), unique=True))
def test_safe_names_are_plain_and_distinct_in_any_case(texts):
    names = [safe_name(text) for text in texts]
    assert all(re.fullmatch(r"\w[\w-]{0,75}", name, re.ASCII) and name != "con" for name in names)
    assert len({name.lower() for name in names}) == len(texts)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_text_is_read_in_any_form_of_unicode(tmp_path, encoding):
    (tmp_path / "model.toml").write_bytes("n_clusters = 2  # µ\n".encode(encoding))
    assert read_text(tmp_path / "model.toml") == "n_clusters = 2  # µ\n"


def test_other_text_is_refused_with_the_remedy(tmp_path):
    (tmp_path / "model.toml").write_bytes("n_clusters = 2\n# µ\n".encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2\. Save it as UTF-8"):
        read_text(tmp_path / "model.toml")


@pytest.mark.parametrize("held", ["a.csv", "b.csv", "new.csv", "last.nc"])
def test_drafts_replace_all_their_files_or_none(tmp_path, monkeypatch, held):
    def contents():
        return {file.name: file.read_text() for file in tmp_path.iterdir()}

    def write():
        files = {"stale.csv": None} | dict.fromkeys(["a.csv", "new.csv", "b.csv", "last.nc"], "new")
        write_files((tmp_path / name, content) for name, content in files.items())

    def refuse(source, target):
        if target == tmp_path / held:
            raise PermissionError(13, "Access is denied")

    for name in ("a.csv", "b.csv", "stale.csv", "last.nc"):
        (tmp_path / name).write_text("old")
    earlier, replace = contents(), os.replace
    with monkeypatch.context() as patch, pytest.raises(OSError, match=f"Cannot replace .*{held}.*Excel"):
        patch.setattr(os, "replace", lambda *paths: refuse(*paths) or replace(*paths))
        write()
    assert contents() == earlier
    write()
    assert contents() == dict.fromkeys(["a.csv", "b.csv", "new.csv", "last.nc"], "new")
