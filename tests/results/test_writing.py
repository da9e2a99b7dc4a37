import csv
import io
import os

import pandas as pd
import pytest

from gpuinar.common.files import write_atomically
from gpuinar.results.layout import to_safe_csv


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "result.json"
    write_atomically(path, "old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*result\.json"):
        write_atomically(path, "new")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and modes")
def test_links_and_permissions_survive(tmp_path):
    path, link = tmp_path / "file", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    write_atomically(link, "é")
    assert link.is_symlink()
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == ("é".encode(), 0o600)


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "\r=1", "a;=1"])
@pytest.mark.parametrize("delimiter", ",;")
def test_no_cell_starts_a_formula(text, delimiter):
    written = to_safe_csv(pd.DataFrame({text: [text, "plain"], "shift": [-1.5, 2]}))
    cells = [cell for row in csv.reader(io.StringIO(written), delimiter=delimiter) for cell in row]
    assert [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))] in ([], ["-1.5"])
    assert pd.read_csv(io.StringIO(written))["shift"].tolist() == [-1.5, 2]
