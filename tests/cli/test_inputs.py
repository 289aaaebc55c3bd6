import json
import subprocess
import sys

import jax
import numpy as np
import pytest
import reference
import typer
from typer.testing import CliRunner

import jaxcopy as jc
from jaxcopy.cli.app import app
from jaxcopy.cli.inputs import NetworkSource, Source, with_source


def test_a_command_gets_the_shared_options_beside_its_own():
    calls, probe = [], typer.Typer()

    @probe.command()
    @with_source
    def command(source: Source, other: str, repeats: int = 1):
        calls.append((source, other, repeats))

    arguments = "a.csv b.csv --undirected --c inf --layout matrix --repeats 3 --site-size 5"
    assert CliRunner().invoke(probe, arguments).exit_code == 0
    assert calls == [(Source("a.csv", directed=False, c="inf", layout="matrix", site_size=5), "b.csv", 3)]


def test_built_in_networks(capsys):
    assert NetworkSource("karate").network().links()[2].max() == 7
    assert NetworkSource("karate", unweighted=True).network().links()[2].max() == 1
    assert len(NetworkSource("ring:7").network().links()[0]) == 7
    assert len(NetworkSource("complete:5").network().links()[0]) == 10
    sampled = NetworkSource("small-world:12:0.3", seed=4).network()
    np.testing.assert_array_equal(sampled.links(), jc.small_world(jax.random.key(4), 12, 0.3).links())
    assert capsys.readouterr().err.endswith("12 sites; undirected; unweighted; seed 4.\n")


def test_rates_come_from_numbers_or_a_table(tmp_path):
    (tmp_path / "sites.csv").write_text("site,c\n2,inf\n0,1\n1,0\n")
    model, network = Source("ring:3", m="4", c=str(tmp_path / "sites.csv")).load(default_site_size=100)
    np.testing.assert_array_equal(model.rates, 2 - 2 * np.eye(3))
    np.testing.assert_array_equal(model.c, [1, 0, np.inf])
    assert (model.site_size, network.num_sites) == (100, 3)
    assert Source("ring:3", site_size=7).load(default_site_size=100)[0].site_size == 7


def test_the_report_goes_once_to_standard_error_as_plain_text(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("from,to\na,b\nb,a\nb,[bold]\x1b[2J\n")
    for _ in range(2):
        NetworkSource(str(tmp_path / "a.csv"), largest_component=True).network()
        out, err = capsys.readouterr()
        dropped, summary = err.splitlines()
        assert not out and "'[bold]\\x1b[2J'" in dropped
        assert (
            "2 sites, 2 links; directed (from 'from' to 'to'): the second site of a link copies from"
            in summary
        )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (Source("ring"), "like one of"),
        (Source("ring:ten"), "like one of"),
        (Source("ring:0"), "at least 1"),
        (Source("small-world:9:2"), "from 0 to 1"),
        (Source("karte"), "no file karte. INPUT is a file, or karate"),
        (Source("ring:3", directed=True), "--directed cannot apply"),
        (Source("ring:3", rates=True), "--rates cannot apply"),
        (Source("ring:3", c="0,5"), "no number and no file"),
        (Source("ring:3", m="-1"), "m is -1"),
        (Source(__file__, rates=True, m="2"), "Leave out --m"),
        (Source(__file__, rates=True, unweighted=True), "--unweighted cannot apply"),
    ],
)
def test_bad_input_is_named(source, message):
    with pytest.raises(ValueError, match=message):
        source.load()


def test_the_options_import_no_heavy_library():
    check = "import sys, jaxcopy.cli.inputs; assert not {'jax', 'numpy', 'networkx'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


def test_a_format_loads_its_library_only_on_use(tmp_path):
    (tmp_path / "a.gml").write_text("graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 ] ]")
    heavy = {"networkx", "scipy.io", "demes", "ruamel.yaml", "openpyxl", "matplotlib"}
    check = (
        "import sys, jaxcopy.cli.app, jaxcopy.cli.inputs as inputs; inputs.NetworkSource('a.gml').network(); "
        f"assert not {heavy} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", check], check=True, cwd=tmp_path)


def test_the_flags_for_columns_reach_the_reader(tmp_path):
    (tmp_path / "a.txt").write_text("20 1 2 x\n40 1 2 x\n40 2 3 x\n60 1 3 y\n")
    network = NetworkSource(str(tmp_path / "a.txt"), ends="2,3", count=True, relation="x").network()
    assert (network.labels, sorted(network.links()[2].tolist())) == ((1, 2, 3), [1, 2])


@reference.needs_data
@pytest.mark.parametrize(
    ("arguments", "sites", "t1"),
    [
        ("karate.mtx", 34, 7.560160208),
        ("dolphins.gml", 62, 25.30072841),
        ("football.gml", 115, 7.336365093),
        ("football.gml --unweighted", 115, 7.309714394),
        ("wolvesadmix_lambcv_edgew.csv", 1207, 2360.533242),
        ("USAir97.net", 332, 4.819959173),
        ("US_Airports.gexf", 235, 3.821154320),
        ("got-edges.csv", 107, 29.49693578),
        ("out.moreno_zebra_zebra --largest-component", 23, 7.944179098),
        ("zebra_sundaresan_interaction_attribute.graphml --largest-component", 23, 7.944179098),
        ("celegansneural.gml --largest-component", 239, 11.24491546),
        ("email-Eu-core.txt --directed --largest-component", 803, 4.453958459),
        ("abel_reg_flow.csv", 9, 10.55471102),
        ("un1986-tab1-united-arab-republic-1960.csv", 11, 46.67131695),
    ],
)
def test_real_files_give_the_known_mixing_time(arguments, sites, t1):
    """T1 is found here with NumPy, which spares a compilation for each size."""
    name, *flags = arguments.split()
    options = {flag[2:].replace("-", "_"): True for flag in flags}
    network = NetworkSource(str(reference.DATA / name), **options).network()
    weights = np.zeros((sites, sites))
    sources, targets, values = network.links()
    weights[sources, targets] = values
    weights = weights if network.directed else np.maximum(weights, weights.T)
    slowest = np.sort(np.linalg.eigvals(reference.generator((weights / weights.sum(axis=0)).T)).real)[-2]
    assert network.num_sites == sites
    assert -1 / slowest == pytest.approx(t1, rel=2e-9)


@reference.needs_data
@pytest.mark.parametrize(
    ("name", "sites", "links"), [("power.gml", 4941, 6594), ("facebook_combined.txt", 4039, 88234)]
)
def test_large_real_files_have_their_published_sizes(name, sites, links):
    network = NetworkSource(str(reference.DATA / name)).network()
    assert (network.num_sites, network.links()[2].sum(), network.directed) == (sites, links, False)


@reference.needs_data
def test_a_demes_file_is_solved_in_generations():
    result = CliRunner().invoke(app, ["solve", str(reference.DATA / "stepping_stone_model.yaml"), "--json"])
    report = json.loads(result.stdout)
    assert (report["t1"], report["t2"]) == pytest.approx((10, 6006.670368), rel=1e-9)


@reference.needs_data
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("out.moreno_zebra_zebra", "23 sites.*4 sites.*largest_component=True"),
        ("email-Eu-core.txt", "--directed or --undirected"),
        ("gutenkunst_ooa.yaml", "changes over time"),
    ],
)
def test_real_files_that_need_an_option_or_cannot_be_read(name, message):
    with pytest.raises(ValueError, match=message):
        Source(str(reference.DATA / name)).load()


def test_a_file_named_like_a_built_in_network(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in "karate", "ring":
        (tmp_path / name).write_text("a b\nb c\n")
    assert NetworkSource("./karate").network().num_sites == NetworkSource("ring").network().num_sites == 3
    assert "built-in" not in capsys.readouterr().err
    assert NetworkSource("karate").network().num_sites == 34
    assert "write ./karate" in capsys.readouterr().err
