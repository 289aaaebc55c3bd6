import csv
import gzip
import io
import itertools
import re
import tracemalloc

import numpy as np
import pytest
from bed_reader import to_bed

import jaxcopy as jc

NAMES = ["a", "b", "ç", "d"]
TOP = '##fileformat=VCFv4.3\n##INFO=<ID=DP,Description="Depth, raw">\n'
HEADER = "\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *NAMES]) + "\n"


def record(calls, others="C", chromosome="1", verdict="PASS", keys="GT"):
    return "\t".join([chromosome, "7", ".", "A", others, ".", verdict, ".", keys, *calls]) + "\n"


def mixed_calls():
    """Any ploidy, up to twelve alleles, both phases, and calls that are missing in whole or in part."""
    rng, text, rows = np.random.default_rng(0), TOP + HEADER, []
    for k in range(300):
        alleles = rng.choice([1, 2, 2, 3, 12])
        rows.append([rng.choice([".", *map(str, range(alleles))], rng.integers(1, 5)) for _ in NAMES])
        calls = ["/|"[k % 2].join(call) + ":3,4:9" * (k % 3 == 0) for call in rows[-1]]
        text += record(
            calls, ",".join("C" * n for n in range(1, alleles)) or ".", keys="GT" + ":AD:DP" * (k % 3 == 0)
        )
    expected = np.full((4, 4), np.nan)
    for i, j in itertools.permutations(range(4), 2):
        draws = ([a != b for a in row[i] for b in row[j] if "." not in (a, b)] for row in rows)
        expected[i, j] = np.mean([np.mean(differ) for differ in draws if differ])
    return text, expected


TEXT, EXPECTED = mixed_calls()


def as_spreadsheet(text, separator):
    saved, rows = io.StringIO(), [line.split("\t") for line in text.splitlines()]
    csv.writer(saved, delimiter=separator).writerows(row + [""] * (14 - len(row)) for row in rows)
    return saved.getvalue().encode("cp1252")


RESAVED = {
    "plain": TEXT.encode(),
    "bgzip": gzip.compress(TEXT[:999].encode())
    + gzip.compress(TEXT[999:].encode())
    + gzip.compress(b"", mtime=0),
    "Notepad": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "spaces": TEXT.replace("\t", "   ").encode(),
    "no preamble": TEXT.removeprefix(TOP).encode(),
    "joined": (TEXT + TEXT).encode(),
    **{f"sheet{k}": as_spreadsheet(TEXT, separator) for k, separator in enumerate("\t,;")},
}


@pytest.mark.parametrize("name", ["x.vcf", "calls.txt"])
@pytest.mark.parametrize("data", RESAVED.values(), ids=RESAVED)
def test_calls_give_the_chance_that_two_alleles_differ(data, name, saved, monkeypatch):
    monkeypatch.setattr("jaxcopy.io.formats.vcf._CALLS_AT_ONCE", 1)
    np.testing.assert_allclose(jc.read_observed(saved(data, name), NAMES[::-1]), EXPECTED[::-1, ::-1])


def test_a_bed_of_the_same_calls_agrees(saved, tmp_path):
    counts = np.random.default_rng(0).integers(4, size=(50, 4))
    to_bed(tmp_path / "x.bed", np.where(counts == 3, np.nan, counts).T)
    text = HEADER + "".join(map(record, np.array(["0/0", "0/1", "1/1", "./."])[counts]))
    np.testing.assert_array_equal(
        jc.read_observed(saved(text, "x.vcf"), 4), jc.read_observed(tmp_path / "x.bed", 4)
    )


def test_what_is_skipped_is_counted(saved, caplog):
    calls = ["0/0", "1/1", "0/0", "1/1"]
    more = 2 * record(calls, verdict="q10;s50") + record(calls, chromosome="chrX") + record("1234", keys="DP")
    more += record(calls, chromosome="#REF!")
    np.testing.assert_allclose(jc.read_observed(saved(TEXT + more, "x.vcf"), NAMES), EXPECTED)
    assert re.search(
        "2 records whose FILTER failed.*1 record whose FORMAT.*1 record marked.*1 variant on sex",
        caplog.text,
        re.S,
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        *(
            (HEADER + record(["0/0", call, "0/1", "0/0"]), "line 2, 'b' has the call.*spreadsheet")
            for call in ("1-Jan", "01/01", "1/1/2024", "1/1/24", "45292", "0.5", "0/2", "")
        ),
        (TEXT[:-30], "cut short"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-30], "not a valid VCF"),
        (record(["0/0"] * 4) + TEXT, "#CHROM"),
        (TEXT + HEADER.replace("\td", "\te"), "other individuals"),
        (HEADER.partition("\tFORMAT")[0], "with its genotypes"),
        (HEADER, "no genotypes"),
        (gzip.compress(b"BCF\2\2", mtime=0), "bcftools view"),
    ],
    ids=lambda value: None if len(value) < 40 else "file",
)
def test_a_damaged_file_is_refused(data, message, saved):
    with pytest.raises(ValueError, match=message):
        jc.read_observed(saved(data, "x.vcf"), NAMES)


def test_memory_does_not_grow_with_the_variants(saved, monkeypatch):
    monkeypatch.setattr("jaxcopy.io.formats.vcf._CALLS_AT_ONCE", 1)
    peaks = []
    for variants in (600, 600, 6000):
        path = saved(HEADER + variants * record(["0/0", "0/1", "1/1", "0/1"]), "x.vcf")
        tracemalloc.start()
        jc.read_observed(path, NAMES)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
