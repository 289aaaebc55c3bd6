import itertools

import numpy as np
import pytest
from bed_reader import to_bed

import jaxcopy as jc
from jaxcopy.backend.hardware import local_hardware, pretending

NAMES = ["a", "b", "c", "d"]
nan = np.nan
BETWEEN = [[nan, 0.1, 0.2, 0.4], [0.1, nan, 0.3, 0.5], [0.2, 0.3, nan, 0.6], [0.4, 0.5, 0.6, nan]]
PAIRS = [(NAMES[i], NAMES[j], BETWEEN[i][j]) for i, j in itertools.combinations(range(4), 2)]


def long(header, row):
    return header + "".join(row.format(*pair, k=k) for k, pair in enumerate(PAIRS[::-1], 1))


def off_diagonal(values):
    return np.where(np.eye(len(values)), nan, np.fmax(values, values.T))


MATRICES = {
    "PLINK triangle": "0.1\n0.2\t0.3\n0.4\t0.5\t0.6\n",
    "with a diagonal": "0\n0.1 0\n0.2 0.3 0\n0.4 0.5 0.6 0\n",
    "upper": "0.1 0.2 0.4\n0.3 0.5\n0.6\n",
    "PHYLIP lower": "   4\na\nb 0.1\nc 0.2 0.3\nd 0.4 0.5 0.6\n",
    "PHYLIP upper": "4\na 0.1 0.2 0.4\nb 0.3 0.5\nc 0.6\nd\n",
    "PHYLIP wrapped": "4\na 0 0.1 0.2\n 0.4\nb 0.1 0 0.3\n 0.5\nc 0.2 0.3 0\n 0.6\nd 0.4 0.5 0.6\n 0\n",
    "named triangle": "a\nb,0.1\nc,0.2,0.3\nd,0.4,0.5,0.6\n",
    "R's dist": "    a   b   c\nb 0.1\nc 0.2 0.3\nd 0.4 0.5 0.6\n",
    "upper, framed": ",b,c,d\na,0.1,0.2,0.4\nb,,0.3,0.5\nc,,,0.6\n",
}
LISTS = {
    "bare": long("", "{} {} {}\n"),
    "any header": long("here,there,D\n", "{},{},{}\n"),
    "values first": long("dxy,pop2,pop1\n", "{2},{1},{0}\n"),
    "R's melt": long('"","Var1","Var2","value"\n', '"{k}","{}","{}",{}\n'),
    "R's table": long("Var1 Var2 value\n", "{k} {} {} {}\n"),
    "PLINK 2": long("#POP1\tPOP2\tOBS_CT\tHUDSON_FST\n", "{}\t{}\t900\t{}\n"),
}


@pytest.mark.parametrize("text", (MATRICES | LISTS).values(), ids=MATRICES | LISTS)
def test_each_shape_gives_the_same_pairs(text, saved):
    np.testing.assert_array_equal(off_diagonal(jc.read_observed(saved(text), NAMES)), BETWEEN)


@pytest.mark.parametrize("text", MATRICES.values(), ids=MATRICES)
def test_samples_without_names_keep_the_order_of_the_file(text, saved):
    np.testing.assert_array_equal(off_diagonal(jc.read_observed(saved(text), 4)), BETWEEN)


@pytest.mark.parametrize("header", ["", "pop1 pop2 dxy\n"])
def test_a_list_may_number_its_sites(header, saved):
    text = header + long("", "{} {} {}\n").translate(str.maketrans("abcd", "1234"))
    np.testing.assert_array_equal(off_diagonal(jc.read_observed(saved(text), [1, 2, 3, 4])), BETWEEN)


def test_a_matrix_of_pop1_and_pop2_is_no_list(saved):
    observed = jc.read_observed(saved(",pop1,pop2\npop1,1,2\npop2,2,3\n"), ["pop2", "pop1"])
    assert observed.tolist() == [[3, 2], [2, 1]]


def test_whole_numbers_in_a_triangle_are_no_count_of_rows(saved):
    observed = jc.read_observed(saved("2\n5\t6\n7\t8\t9\n"), NAMES)
    assert observed[np.tril_indices(4, -1)].tolist() == [2, 5, 6, 7, 8, 9]


def test_the_windows_of_pixy_are_summed(saved):
    rows = [
        "pop1 pop2 chromosome window_pos_1 window_pos_2 avg_dxy no_sites "
        "count_diffs count_comparisons count_missing",
        "a b 1 1 100 0.5 1 5 10 0",
        "a b 1 101 200 0.1 9 9 90 0",
        "a b 1 201 300 NA 0 NA NA NA",
        "a b 1 301 400 NA 0 NA 100 0",
        "a c 1 1 100 0.2 1 2 10 0",
    ]
    observed = jc.read_observed(saved("\n".join(rows).replace(" ", "\t")), NAMES)
    np.testing.assert_array_equal(observed[0], [nan, 0.14, 0.2, nan])


def test_plink_s_id_file_labels_the_rows(saved):
    saved("f\td\nf\tc\nf\tb\nf\ta\n", "x.dist.id")
    observed = jc.read_observed(saved(MATRICES["PLINK triangle"], "x.dist"), NAMES)
    np.testing.assert_array_equal(off_diagonal(observed)[::-1, ::-1], BETWEEN)


@pytest.mark.parametrize(
    ("text", "labels", "message"),
    [
        (LISTS["bare"], 4, "no order"),
        (LISTS["bare"] + "a b 0.7\n", NAMES, "'a' and 'b' has one of several values"),
        (long("pop1 pop2 one two\n", "{} {} {} 1\n"), NAMES, "2 columns could hold"),
        (LISTS["bare"], list("wxyz"), "--samples"),
        (MATRICES["PHYLIP lower"], 5, "4 rows, for 5 samples"),
        (MATRICES["with a diagonal"], list("abcde"), "4 rows and no labels"),
        (MATRICES["PLINK triangle"].replace("0.5", "O.5"), NAMES, "line 3"),
    ],
)
def test_doubtful_tables_are_refused(text, labels, message, saved):
    with pytest.raises(ValueError, match=message):
        jc.read_observed(saved(text), labels)


def test_genotypes_are_limited_by_the_memory_of_the_host_alone(tmp_path):
    to_bed(tmp_path / "x.bed", np.ones((4, 3)), {"iid": NAMES, "chromosome": ["1"] * 3})
    with pretending(local_hardware()._replace(platform="gpu", memory=100)):
        assert jc.read_observed(tmp_path / "x.bed", NAMES)[0, 1] == 0.5
    refusal = pytest.raises(jc.TooLargeError, match=r"x\.bed: Comparing 4 individuals")
    with pretending(local_hardware()._replace(host_memory=100)), refusal:
        jc.read_observed(tmp_path / "x.bed", NAMES)


def test_genotypes_give_the_chance_that_two_alleles_differ(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcopy.io.formats.plink_bed._GENOTYPES_AT_ONCE", 30)
    genotypes = np.random.default_rng(0).choice([0, 1, 2, nan], (4, 40))
    to_bed(tmp_path / "x.bed", genotypes, {"iid": NAMES[::-1], "chromosome": ["1"] * 30 + ["X"] * 10})
    alleles, expected = {0: "AA", 1: "AT", 2: "TT"}, np.full((4, 4), nan)
    for i, j in itertools.permutations(range(4), 2):
        called = [(g, h) for g, h in genotypes[[i, j], :30].T if g in alleles and h in alleles]
        expected[3 - i, 3 - j] = np.mean([a != b for g, h in called for a in alleles[g] for b in alleles[h]])
    np.testing.assert_allclose(jc.read_observed(tmp_path / "x.bed", NAMES), expected)

    (tmp_path / "x.bed").write_bytes((tmp_path / "x.bed").read_bytes()[:-3])
    with pytest.raises(ValueError, match="not a valid PLINK file"):
        jc.read_observed(tmp_path / "x.bed", NAMES)
    (tmp_path / "x.fam").unlink()
    with pytest.raises(ValueError, match=r"no file .*x\.fam"):
        jc.read_observed(tmp_path / "x.bed", NAMES)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("IBS,a,b\na,,0.9\nb,0.9,\n", "x.csv"),
        ("Kinship coefficients\n,a,b\na,,0.1\nb,0.1,\n", "x.csv"),
        ("# genomic relationship\n0.1\n", "x.txt"),
        ("#IID1\tIID2\tKINSHIP\na\tb\t0.1\n", "x.txt"),
        ("0.1\n", "x.mibs"),
    ],
)
def test_similarities_are_refused_by_their_title(text, name, saved):
    with pytest.raises(ValueError, match="are similarities"):
        jc.read_observed(saved(text, name), ["a", "b"])


@pytest.mark.parametrize(("title", "name"), [("", "x.dist"), ("", "x.mdist"), ("1-IBS", "x.csv")])
def test_distances_between_genotypes_get_a_warning(title, name, saved, caplog):
    assert jc.read_observed(saved(f"{title},a,b\na,0,0.2\nb,0.2,0\n", name), ["a", "b"])[0, 1] == 0.2
    assert "only if the samples are haploid" in caplog.text


def test_the_header_of_plink_2_is_no_skipped_comment(saved, caplog):
    jc.read_observed(saved(LISTS["PLINK 2"]), NAMES)
    assert "Skipped" not in caplog.text


@pytest.mark.parametrize(("highest", "warns"), [(22, False), (23, True), (26, True), (38, False)])
def test_chromosomes_23_to_26_are_kept_and_doubted_if_none_is_higher(highest, warns, tmp_path, caplog):
    chromosomes = ["1", str(min(highest, 23)), str(highest)]
    to_bed(tmp_path / "x.bed", np.array([[0, 0, 0], [0, 2, 2.0]]), {"chromosome": chromosomes})
    assert jc.read_observed(tmp_path / "x.bed", 2)[0, 1] == pytest.approx(2 / 3)
    assert ("23 to 26" in caplog.text) == warns
