"""Programs written for a release keep working, and its files keep opening. Additions pass."""

import csv
import functools
import json
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from release import surface

import jaxcopy as jc

# The later one is named by its commit, since both say that they are 0.1.0.
RECORDS = [Path(__file__).with_name(name) for name in ("0.1.0", "2be9773")]
COSTLY = ("solve_everything", "solve_estimate", "simulate", "fit", "fit_unfinished", "fit_grid")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

each_record = pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.name)


@functools.cache
def facts(record, kind):
    return json.loads((record / f"{kind}.json").read_text())


def each(kind):
    """Run a test on every entry of this kind, in every record."""
    slow = COSTLY if kind == "outcomes" else ()
    cases = [
        pytest.param(record, name, id=f"{record.name}-{name}", marks=[pytest.mark.slow] * (name in slow))
        for record in RECORDS
        for name in facts(record, kind)
    ]
    return pytest.mark.parametrize(("record", "name"), cases)


def broken_calls(old, new):
    """The ways in which a call that suited the old parameters may fail, or mean something else."""
    now = {p["name"]: p for p in new}
    order = [p["name"] for p in new if p["kind"] in POSITIONAL]
    for position, p in enumerate(old):
        name = p["name"]
        if p["kind"] == "VAR_KEYWORD":  # The readers' keywords have a test of their own.
            continue
        if name not in now:
            yield f"{name} is gone"
        elif now[name]["kind"] not in (p["kind"], "POSITIONAL_OR_KEYWORD"):
            yield f"{name} became {now[name]['kind']}"
        elif p["kind"] in POSITIONAL and order.index(name) != position:
            yield f"{name} moved"
        elif "default" in p and now[name].get("default") != p["default"]:
            yield f"{name} has another default"
    for name in now.keys() - {p["name"] for p in old}:
        if "default" not in now[name] and not now[name]["kind"].startswith("VAR_"):
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    ("new", "breaks"),
    [
        (lambda a, b, c=1, *, d=2: 0, False),
        (lambda a, b=None, c=1, e=3, *, f=4, d=2: 0, False),
        (lambda a, b, c=1, d=2: 0, False),
        (lambda b, a, c=1, *, d=2: 0, True),
        (lambda a, b, e=3, c=1, *, d=2: 0, True),
        (lambda a, b, c=1, *, e=2: 0, True),
        (lambda a, b, c=0, *, d=2: 0, True),
        (lambda a, b, c, *, d=2: 0, True),
        (lambda a, b, *, c=1, d=2: 0, True),
        (lambda a, /, b, c=1, *, d=2: 0, True),
        (lambda a, b, c=1, *, d=2, e: 0, True),
    ],
)
def test_the_guard_tells_additions_from_breaks(new, breaks):
    old = surface.parameters(lambda a, b, c=1, *, d=2: 0)
    assert any(broken_calls(old, surface.parameters(new))) == breaks


@each("names")
def test_a_name_keeps_its_module_and_its_signature(record, name):
    old = facts(record, "names")[name]
    value = getattr(import_module(old["module"]), name.removeprefix("plot."))
    if old["exported"]:
        assert name.split(".")[0] in jc.__all__
        assert functools.reduce(getattr, name.split("."), jc) is value
    if "parameters" in old:
        assert not list(broken_calls(old["parameters"], surface.parameters(value)))
        return
    members = surface.members(value)
    assert not old["members"].keys() - members.keys()
    for member, parameters in old["members"].items():
        assert (parameters is None) == (members[member] is None), member
        assert not list(broken_calls(parameters or [], members[member] or [])), member


def test_classes_are_still_built_called_and_caught_as_they_were():
    from jaxcopy.ensembles.scan import Point

    model, psi = jc.Model.from_rates(np.array([[0.0, 1.0], [1.0, 0.0]])), np.eye(2)
    np.testing.assert_allclose(jc.PairOperator(model)(psi=psi), [[-3, 2], [2, -3]])
    assert Point(10, 0.1, 1.0, 2.0)[:4] == (10, 0.1, 1.0, 2.0)
    assert Point._fields[:4] == ("n", "p", "m", "c")
    assert issubclass(jc.ConvergenceError, RuntimeError)


def test_the_readers_keep_their_keywords_and_defaults(tmp_path):
    """Their signatures say only `**options`."""
    defaults = dict.fromkeys(
        ["directed", "weight", "layout", "decimal", "encoding", "sheet", "ends", "relation"]
    )
    defaults |= dict.fromkeys(["reverse", "unweighted", "largest_component", "rates", "count"], False)
    path = tmp_path / "links.csv"
    path.write_text("source,target,weight\na,b,1\nb,a,2\na,c,3\nb,c,1\n")
    for options in ({"directed": True}, defaults | {"directed": True}):
        assert sorted(jc.read_network(path, **options).links()[2].tolist()) == [1, 1, 2, 3]
        np.testing.assert_allclose(jc.read_model(path, **options).rates[2], [0.75, 0.25, 0])


@each("flags")
def test_a_command_keeps_its_arguments_and_flags(record, name):
    old, new = facts(record, "flags")[name], surface.flags()[name]
    assert len(new["arguments"]) >= len(old["arguments"])
    assert not old["options"].keys() - new["options"].keys()
    was = dict(enumerate(old["arguments"])) | old["options"]
    for flag, now in (dict(enumerate(new["arguments"])) | new["options"]).items():
        before = was.get(flag)
        if before is None:
            assert not now["required"], flag
            continue
        assert before["required"] or (not now["required"] and now["default"] == before["default"]), flag
        assert now.get("is_flag") == before.get("is_flag"), flag


@each("outcomes")
def test_a_run_keeps_its_status_keys_and_columns(record, name, tmp_path):
    """Where the release's own result.json is on record, the run goes into the folder that holds it."""
    old = facts(record, "outcomes")[name]
    if (record / name / "result.json").exists():
        (tmp_path / "out").mkdir()
        shutil.copy(record / name / "result.json", tmp_path / "out")
    new = surface.outcome(old["command"], tmp_path)
    assert new["status"] == old["status"]
    assert not set(old["printed"]) - set(new["printed"])
    assert not old["files"].keys() - new["files"].keys()
    for file, entries in old["files"].items():
        if file.endswith(".json"):
            assert not set(entries) - set(new["files"][file]), file
        else:
            assert new["files"][file][: len(entries)] == entries, file


@pytest.mark.slow
@pytest.mark.parametrize("method", ["power", "lanczos", "arnoldi", "spectral", "inverse"])
def test_a_method_keeps_its_name(method, tmp_path):
    status, output = surface.run(f"solve links.csv --json --method {method}", tmp_path)
    assert (status, json.loads(output)["method"]) == (0, method)


def read_columns(path):
    with path.open() as file:
        return {name: np.array(cells) for name, *cells in zip(*csv.reader(file), strict=True)}


@each_record
def test_solve_gives_the_numbers_that_the_release_saved(record, tmp_path):
    assert surface.run(facts(record, "outcomes")["solve"]["command"], tmp_path)[0] == 0
    old, new = (json.loads((f / "result.json").read_text()) for f in (record / "solve", tmp_path / "out"))
    for key in old.keys() - {"method", "steps", "residual", "files", "format_version"}:
        expected = pytest.approx(old[key], rel=1e-8) if isinstance(old[key], float) else old[key]
        assert new[key] == expected, key
    for path in (record / "solve").glob("*.csv"):
        (_, labels), *columns = read_columns(path).items()
        now = read_columns(tmp_path / "out" / path.name)
        assert next(iter(now.values())).tolist() == labels.tolist()
        for name, cells in columns:
            np.testing.assert_allclose(now[name].astype(float), cells.astype(float), rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "file", "columns", "rtol"),
    [
        ("solve_several", "timescales.csv", ["t1", "t2", "t3"], 1e-8),
        ("history", "coalescence_times.csv", ["main", "isle"], 1e-8),
        ("history", "coalescence_rate.csv", ["survival", "rate"], 1e-7),
        pytest.param("fit", "fitted_rates.csv", ["rate"], 1e-3, marks=pytest.mark.slow),
    ],
)
def test_a_table_holds_the_numbers_that_the_release_saved(name, file, columns, rtol, tmp_path):
    record = RECORDS[1]
    surface.run(facts(record, "outcomes")[name]["command"], tmp_path)
    old, new = read_columns(record / name / file), read_columns(tmp_path / "out" / file)
    for column in columns:
        now, saved = ([float(cell or "nan") for cell in table[column]] for table in (new, old))
        np.testing.assert_allclose(now, saved, rtol=rtol, atol=1e-12)


@each_record
def test_a_scan_folder_opens_and_grows(record, tmp_path):
    shutil.copytree(record / "scan", tmp_path, dirs_exist_ok=True)
    stored = read_columns(tmp_path / "results.csv")["t2"].astype(float)
    grid, totals = {"n": 10, "p": [0, 0.1], "seed": 1, "profile": True}, []
    opened = jc.scan(**grid, realisations=2, out=tmp_path, progress=lambda _, total: totals.append(total))
    assert not any(totals)
    np.testing.assert_array_equal(opened.results["t2"], stored)

    grown = jc.scan(**grid, realisations=3, out=tmp_path, progress=lambda _, total: totals.append(total))
    assert max(totals) == 2
    np.testing.assert_array_equal(grown.ensembles[10, 0.1, 1.0, 1.0].t2[:2], stored[2:])
    saved = read_columns(tmp_path / "results.csv")["t2"].astype(float)
    np.testing.assert_allclose(saved, jc.scan(**grid, realisations=3).results["t2"], rtol=1e-8)


def test_a_scan_folder_of_another_family_opens_and_grows(tmp_path):
    shutil.copytree(RECORDS[1] / "scan_family", tmp_path, dirs_exist_ok=True)
    stored = read_columns(tmp_path / "results.csv")
    grid = {"n": 12, "family": "geometric", "degree": 4, "elasticities": True, "realisations": 3}
    grown, afresh = jc.scan(**grid, out=tmp_path).results, jc.scan(**grid).results
    for name in ("t2", "elasticity_c", "sites"):
        np.testing.assert_array_equal(grown[name][:2], stored[name].astype(float))
        np.testing.assert_allclose(grown[name], afresh[name], rtol=1e-8)


@each_record
def test_a_seed_draws_the_same_network(record):
    for case in facts(record, "networks"):
        assert surface.fingerprint(*case["arguments"]) == case["fingerprint"]
