import csv
import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcopy as jc

SPLIT = """
time_units: years
generation_time: 25
demes:
  - {name: root, epochs: [{start_size: 500, end_time: 10000}]}
  - {name: A, ancestors: [root], epochs: [{start_size: 500}]}
  - {name: _B, ancestors: [root], epochs: [{start_size: 500}]}
"""
STEEP = """
time_units: generations
demes: [{name: pond, epochs: [{start_size: 1.0e-9, end_time: 3000}, {end_size: 50000}]}]
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "split.yaml").write_text(SPLIT)
    return tmp_path / "split.yaml"


def test_the_text_gives_the_times_with_their_unit(run, file):
    status, out, _ = run(file, "--pair", "A, _B")
    assert not status
    for part in "in generations", "A   1000  1400", "0.285714", "by 25 for years", "Lineages from A and _B":
        assert part in out


def test_the_saved_curves_are_those_of_a_clean_split(run, file, tmp_path):
    status, out, _ = run(file, "--json", "--out", tmp_path / "out")
    report, saved = json.loads(out), json.loads((tmp_path / "out" / "result.json").read_text())
    assert not status
    np.testing.assert_allclose(report["coalescence_times"], [[1000, 1400], [1400, 1000]])
    assert (report["time_unit"], report["generation_time"]) == ("generations", 25)
    assert report["curves"][1]["iicr"][0] is None
    assert saved["files"] == ["coalescence_times.csv", "fst.csv", "coalescence_rate.csv", "iicr.png"]
    assert saved["format_version"] == 1
    with open(tmp_path / "out" / "coalescence_rate.csv") as table:
        rows = [row for row in csv.DictReader(table) if row["deme_a"] != row["deme_b"]]
    time, survival, iicr = (
        [float(row[key]) for row in rows] for key in ("generations_ago", "survival", "iicr")
    )
    np.testing.assert_allclose(survival, np.exp(-np.maximum(np.array(time) - 400, 0) / 1000), rtol=1e-9)
    np.testing.assert_allclose(iicr, np.where(np.array(time) < 400, np.inf, 1000), rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (SPLIT, ["--pair", "A"], "two demes with a comma"),
        (SPLIT, ["--pair", "A,root"], "no deme 'root' at time 0"),
        (SPLIT, ["--rtol", "2"], "between 0 and 1"),
        (f"---{SPLIT}...\n---{SPLIT}", [], "holds 2 models"),
        (f"{SPLIT}---{SPLIT}", ["--model", "3"], "no model 3"),
        (SPLIT, ["--model", "0"], "at least 1"),
        (f"{SPLIT}---{SPLIT}  - {{", ["--model", "2"], "line 15"),
        ("ms 6 1 -t 4 -I 2 3 3 2.0 -ej 0.8 2 1\n", [], "an ms command line"),
        ("#!/bin/sh\n./scrm $N 1 \\\n -eN 0.5 2\n", [], "demes.from_ms"),
        (SPLIT.replace("500}", "500, selfing_rate: 1}"), [], "split.yaml: The deme 'A' has a selfing_rate"),
        ("a,b\nb,c\n", [], "not a valid demes file"),
    ],
)
def test_bad_input_gets_a_message(text, options, message, run, file):
    file.write_text(text)
    status, out, err = run(file, *options)
    assert (status, out) == (1, "")
    assert message in err


@pytest.mark.parametrize(
    ("text", "options", "time"),
    [
        (f"{SPLIT}---\n", [], 1000),
        (f"# é\n---\n---{SPLIT}...\n---{SPLIT.replace('500', '70')}...\n", ["--model", "1"], 1000),
        (f"# é\n{SPLIT}---{SPLIT.replace('500', '70')}---\n# end", ["--model", "2"], 140),
        (STEEP, [], 607.5239765526593),
    ],
)
def test_files_as_other_programs_write_them(text, options, time, run, file):
    file.write_text(text, encoding="utf-8")
    status, out, _ = run(file, "--json", *options)
    assert not status
    assert json.loads(out)["coalescence_times"][0][0] == pytest.approx(time, rel=1e-9)


def test_pairs_that_may_never_merge_are_infinite_beside_the_others(run, file, tmp_path):
    file.write_text(f"""{SPLIT}\
  - {{name: far, epochs: [{{start_size: 700}}]}}
  - {{name: mixed, ancestors: [A, far], proportions: [0.5, 0.5], start_time: 25, epochs: [{{start_size: 9}}]}}
""")
    status, out, err = run(file, "--json", "--pair", "far,far", "--pair", "A,far", "--out", tmp_path / "out")
    report, never = json.loads(out), np.nan
    assert not status
    assert "'A' and 'far'" in err
    np.testing.assert_allclose(
        np.array(report["coalescence_times"], float),
        [[1000, 1400, never, never], [1400, 1000, never, never], [never, never, 1400, never], [never] * 4],
    )
    assert report["fst"][0][2:] == [1, None]
    np.testing.assert_allclose(report["curves"][0]["iicr"], 1400)
    assert [set(report["curves"][1][name]) for name in ("survival", "rate", "iicr")] == [{1}, {0}, {None}]
    assert (tmp_path / "out" / "coalescence_times.csv").read_text().endswith(",inf,inf,inf,inf\n")


def test_a_pair_that_never_meets_may_be_the_only_one_drawn(run, file, tmp_path):
    file.write_text(f"{SPLIT}  - {{name: far, epochs: [{{start_size: 700}}]}}\n")
    status, out, _ = run(file, "--pair", "A,far", "--out", tmp_path / "out")
    assert not status
    assert "Lineages from A and far" in out
    assert (tmp_path / "out" / "iicr.png").exists()


def test_a_pulse_at_a_birth_is_warned_of(run, file):
    file.write_text(f"""{SPLIT}\
  - {{name: C, ancestors: [A], start_time: 250, epochs: [{{start_size: 9}}]}}
pulses: [{{sources: [_B], dest: C, proportions: [0.5], time: 250}}]
""")
    status, _, err = run(file)
    assert not status
    assert "Warning: A pulse comes at the moment of a deme's birth, 10 generations ago" in err


def test_the_reader_of_models_names_this_command(file):
    with pytest.raises(ValueError, match="jaxcopy history"):
        jc.read_model(file)


def test_the_figure_keeps_labels_as_text_and_a_huge_iicr_off_its_scale():
    curves = {("_a", "_a"): [5, 10, 20], ("_a", "$^$"): [np.inf, 1e30, 20]}
    ax = jc.plot.iicr_curves([1, 2, 3], curves, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_a, _a", "_a, $^$"]
    assert ax.get_ylim()[0] < 5 < 20 < ax.get_ylim()[1] < 1e4
