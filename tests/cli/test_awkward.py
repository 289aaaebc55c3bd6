"""Files as geneticists bring them. Each gives the result of a clean twin, or is told its fault."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxcopy as jc
from jaxcopy.cli import main
from jaxcopy.io.write import write_matrix

FOLDER = Path(__file__).with_name("awkward")
CASES = json.loads((FOLDER / "expected.json").read_text())
FIT = "fit grid:20 {} --samples {} --smoothness 1 --json "
CLEAN = FIT.format("dxy.csv", "places.csv") + "--divergences"
NAMES = [f"w{k:02}" for k in range(1, 19)]


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(shutil.copytree(FOLDER, tmp_path / "files"))

    def run(command):
        monkeypatch.setattr(sys, "argv", ["jaxcopy", *command.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def numbers(outcome):
    status, output, errors = outcome
    assert not status, errors
    report = json.loads(output)
    return [link["rate"] for link in report["links"]] if "lonlat" in report else [report["t1"], report["t2"]]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["kind"])
def test_each_gives_the_result_of_its_twin_or_names_its_fault(case, run):
    if "says" in case:
        assert case["says"] in run(case["command"])[2]
    else:
        assert numbers(run(case["command"])) == pytest.approx(numbers(run(case["same_as"])), rel=1e-5)


def test_rows_without_data_may_hold_anything(run):
    with open("name_column.csv", "a") as file:
        file.write("MZ1,,NA,NA\nMZ2,,-999,-999\nMZ3,w19,0,0\n")
    blank = np.pad(jc.read_observed("dxy.csv", NAMES), (0, 1), constant_values=np.nan)
    write_matrix("more.csv", blank, [*NAMES, "w19"])
    outcome = run(FIT.format("more.csv", "name_column.csv") + "--divergences")
    assert "3 samples without genetic data" in outcome[2] and "Warning" not in outcome[2]
    assert numbers(outcome) == pytest.approx(numbers(run(CLEAN)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("12.9,50.8", "-999,-999", "no longitude and latitude: sample 'w07'"),
        ("w07", "w7", "no sample 'w07'"),
        ("w18,", "w18,1,1\nw18,", "'w18'"),
    ],
)
def test_a_slip_in_the_samples_is_named(old, new, message, run):
    Path("places.csv").write_text(Path("places.csv").read_text().replace(old, new))
    status, _, errors = run(CLEAN)
    assert status and message in errors


def test_two_columns_that_match_differently_are_a_question(run):
    rows = Path("places.csv").read_text().splitlines()
    Path("places.csv").write_text("\n".join(map(",".join, zip(rows, ["mate", *NAMES[::-1]], strict=True))))
    assert "Two columns name the rows" in run(CLEAN)[2]


@pytest.mark.parametrize(
    ("diagonal", "flag", "message"),
    [(1, "--fst", "diagonal is larger"), (0, "--divergences", "fall with distance"), (0, "", "below 1")],
)
def test_untitled_numbers_of_the_wrong_kind_show_themselves(diagonal, flag, message, run):
    values = 1 - 10 * jc.read_observed("dxy.csv", NAMES)
    np.fill_diagonal(values, diagonal)
    write_matrix("x.csv", values, NAMES)
    assert message in run(FIT.format("x.csv", "places.csv") + f"{flag} --max-steps 1")[2]


def test_a_blank_for_the_fixed_pair_lets_the_fit_run(run):
    command = FIT.format("fixed_pair.csv", "places.csv") + "--fst"
    errors = run(command)[2]
    assert "'w01' and 'w06' is 1" in errors and "percentage" not in errors
    Path("fixed_pair.csv").write_text(Path("fixed_pair.csv").read_text().replace(",1,", ",,"))
    assert run(command)[0] == 0
