import csv
import errno
import os

import numpy as np
import pytest

import jaxcopy as jc
from jaxcopy.io.sites import read_observed, read_site_rates
from jaxcopy.io.write import require_folder, write_matrix, write_rows, write_text

AWKWARD = (
    "=1+1",
    "'=2",
    "@x",
    "-y",
    "#tag",
    "a;b",
    'say "hi", go',
    "two\nlines",
    "NA",
    "Total",
    "007",
    "1.5",
    "表",
)


def test_tables_read_back_with_every_label_and_digit(tmp_path):
    values = np.random.default_rng(0).lognormal(0, 9, (len(AWKWARD),) * 2)
    write_matrix(tmp_path / "matrix.csv", values, AWKWARD)
    np.testing.assert_array_equal(read_observed(tmp_path / "matrix.csv", AWKWARD), values)
    write_rows(tmp_path / "rows.csv", ["site", "c"], zip(AWKWARD, values[0], strict=True))
    np.testing.assert_array_equal(read_site_rates(tmp_path / "rows.csv", "c", AWKWARD), values[0])


def test_a_matrix_reads_back_as_a_network(tmp_path):
    labels = tuple(label for label in AWKWARD if label != "Total")
    write_matrix(tmp_path / "matrix.csv", np.ones((len(labels),) * 2), labels)
    assert jc.read_network(tmp_path / "matrix.csv").labels == labels


def test_no_cell_is_a_formula(tmp_path):
    write_rows(
        tmp_path / "rows.csv",
        ["=a", "b", "c"],
        [["=1+1", np.int64(-1), np.float32(-0.5)], ["\t+1", None, 0.1]],
    )
    with open(tmp_path / "rows.csv", newline="") as file:
        assert list(csv.reader(file)) == [["'=a", "b", "c"], ["'=1+1", "-1", "-0.5"], ["'\t+1", "", "0.1"]]


def test_control_characters_are_spelled_out(tmp_path):
    labels = ["\x1b[2Ja", "b\r=1", "c\0\x7f\x9b", "d\u202e"]
    write_matrix(tmp_path / "matrix.csv", np.eye(4), labels)
    with open(tmp_path / "matrix.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header[1:] == [row[0] for row in rows] == [r"\x1b[2Ja", r"b\r=1", r"c\x00\x7f\x9b", r"d\u202e"]


def test_a_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "result.txt"
    write_text(path, "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"result\.txt: No space left"):
        write_text(path, "new")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_folder_is_made_or_refused(tmp_path):
    assert require_folder(tmp_path / "a" / "b").is_dir()
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="it is a file"):
        require_folder(tmp_path / "file")
