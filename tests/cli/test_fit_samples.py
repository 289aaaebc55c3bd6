"""`jaxcopy fit` on samples: places, grids, F_ST and maps."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import reference
from bed_reader import to_bed

from jaxcopy.cli import main
from jaxcopy.inference.loss import Loss
from jaxcopy.io.write import write_matrix

RATES = [0.5, 0.1, 2.0]
TIMES = reference.coalescence_times(np.diag(RATES, 1) + np.diag(RATES, -1), 1.0)
HOMES = [3, 0, 1, 0, 2, 3, 1, 2]


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("coast.csv").write_text("source,target\na,b\nb,c\nc,d\n")
    Path("sites.csv").write_text("site,lat,lon\nd,60,-178\nc,60,-179.5\nb,60,179\na,60,178\n")
    write_matrix("times.csv", TIMES[np.ix_(HOMES, HOMES)] * (1 - np.eye(8)), [f"i{k}" for k in range(8)])
    Path("named.txt").write_text("".join(f"i{k} {'abcd'[HOMES[k]]}\n" for k in range(8)[::-1]))
    Path("ordered.txt").write_text("".join(f"{[178, 179, 180.4, 182][home]} 60.1\n" for home in HOMES))

    def run(command):
        monkeypatch.setattr(sys, "argv", ["jaxcopy", "fit", *command.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def rates(report):
    return [link["rate"] for link in json.loads(report)["links"]]


def test_samples_are_matched_by_name(run):
    assert rates(run("coast.csv times.csv --samples named.txt --json")[1]) == pytest.approx(RATES, rel=1e-4)


def test_coordinates_find_their_sites_and_give_geojson(run):
    assert run("coast.csv times.csv --samples ordered.txt --positions sites.csv --out map")[0] == 0
    features = json.loads(Path("map/fitted_rates.geojson").read_text())["features"]
    assert [feature["properties"]["rate"] for feature in features] == pytest.approx(RATES, rel=1e-4)
    assert features[1]["geometry"] == {
        "type": "MultiLineString",
        "coordinates": [[[179, 60], [180, 60]], [[-180, 60], [-179.5, 60]]],
    }
    assert Path("map/sample_sites.csv").read_text().splitlines()[:3] == ["sample,site", '1,"d"', '2,"a"']


def test_fst_is_fitted_only_as_fst(run):
    fst = 1 - np.add.outer(np.diag(TIMES), np.diag(TIMES)) / (2 * TIMES)
    rows = (f"{'abcd'[i]}\t{'abcd'[j]}\t{fst[i, j]}\n" for i in range(4) for j in range(i))
    Path("x.summary").write_text("#POP1\tPOP2\tHUDSON_FST\n" + "".join(rows))
    code, _, err = run("coast.csv x.summary --shared-c")
    assert code == 1 and "Give --fst" in err
    assert rates(run("coast.csv x.summary --shared-c --fst --json")[1]) == pytest.approx(RATES, rel=1e-4)


def test_genotypes_without_structure_give_a_map_that_says_so(run):
    rng = np.random.default_rng(0)
    to_bed("x.bed", rng.binomial(2, rng.uniform(0.1, 0.9, 500), (24, 500)).astype(float))
    np.savetxt("x.coord", rng.uniform(size=(24, 2)))
    code, out, _ = run("grid:9 x.bed --samples x.coord --smoothness 1 --cross-validate --out map")
    assert code == 0 and "read no barriers into it" in out and "Divergence =" in out
    assert Path("map/fitted_rates.csv").read_text().startswith("source,target,rate,log_rate_error\n")


@pytest.mark.parametrize("options", ["coast.csv --samples named.txt", "grid:12 --samples ordered.txt"])
def test_ctrl_c_saves_the_best_rates_so_far(options, run, monkeypatch):
    np.savetxt("ordered.txt", np.argwhere(np.ones((4, 2))))
    calls, evaluate = iter(range(4)), Loss.__call__

    def interrupted(loss, unknowns):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return evaluate(loss, unknowns)

    monkeypatch.setattr(Loss, "__call__", interrupted)
    code, _, err = run(f"{options} times.csv --out map")
    assert code == 130 and "best rates so far" in err, err
    result = json.loads(Path("map/result.json").read_text())
    assert not result["converged"]
    assert result["steps"] > 0 if "coast" in options else result["smoothness"] == 100


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("coast.csv times.csv", "with --samples"),
        ("coast.csv times.csv --samples ordered.txt", "--positions"),
        ("coast.csv x.bed --fst", "Leave out --fst"),
        ("coast.csv times.csv --smoothness much", "or auto"),
        ("grid:20 times.csv", "--samples"),
        ("grid:many times.csv --samples ordered.txt", "like grid:100"),
        ("grid:20 times.csv --samples named.txt", "two coordinates are needed"),
        ("grid:20 times.csv --samples ordered.txt --directed", "--directed cannot apply"),
        ("grid:20 times.csv --samples ordered.txt --positions sites.csv", "--positions cannot apply"),
        ("grid:20 times.csv --samples sites.csv", "has no sample 'i0'"),
        ("ring:4 times.csv --positions sites.csv", "no position for 0"),
    ],
)
def test_a_mistake_gets_its_remedy(command, message, run):
    code, _, err = run(command)
    assert code and message in " ".join(err.replace("│", "").split())
