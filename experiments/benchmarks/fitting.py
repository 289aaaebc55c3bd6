"""Fits of real genotypes. The files are not part of the project."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from bed_reader import open_bed

import jaxcopy as jc
from experiments.benchmarks.harness import Row, in_own_process, timed

FINE_SMOOTHNESS = (
    1.0  # Cross-validation chooses 0.1 on 120 sites, and ten times the sites need ten times that.
)


def whole_command(bed: Path, coord: Path, outer: Path) -> Row:
    with tempfile.TemporaryDirectory() as out:
        options = ["--samples", coord, "--outline", outer, "--lonlat", "--smoothness", "auto", "--out", out]
        command = [sys.executable, "-m", "jaxcopy", "fit", "grid:120", bed, *options]
        run = timed(
            partial(subprocess.run, command, check=True, capture_output=True), repeats=1, warm_up=False
        )
        result = json.loads(Path(out, "result.json").read_text())
    note = (
        f"a new process; held-out R^2 {result['held_out']:.2f} at smoothness {result['smoothness']:g}, "
        f"and {result['held_out_uniform']:.2f} for one rate"
    )
    return Row(f"wolves from .bed to map, cross-validated, N = {result['sites']}", run.seconds, note=note)


def fine_grid(bed: Path, coord: Path, outer: Path) -> Row:
    samples = jc.read_places(coord)
    habitat = jc.Habitat.grid(1200, outline=jc.read_places(outer).points, lonlat=True)
    observed, sites = jc.read_observed(bed, len(samples)), habitat.nearest(samples.points)
    fit = partial(jc.fit_rates, habitat.network, observed, samples=sites, divergences=True)
    ours = timed(partial(fit, smoothness=FINE_SMOOTHNESS), repeats=1, warm_up=False)
    assert ours.result.converged
    rates = np.asarray(ours.result.model.rates)
    peer = timed(partial(np.linalg.eigh, rates - np.diag(rates.sum(1))), repeats=3).seconds
    note = f"{ours.result.steps} steps at smoothness {FINE_SMOOTHNESS:g}"
    return ours.in_units(f"one fit of the wolves, N = {len(rates)}", "one eigh", peer, note)


def as_vcf(bed: Path, vcf: Path, copies: int) -> None:
    with open_bed(bed) as source, vcf.open("w") as file:
        calls = np.array(["0/0", "0/1", "1/1", "./."])[np.nan_to_num(source.read(), nan=3).astype(int).T]
        columns = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *source.iid]
        print("##fileformat=VCFv4.2", "\t".join(columns), sep="\n", file=file)
        sites = zip(source.chromosome, source.bp_position, calls.tolist(), strict=True)
        lines = [f"{name}\t{at}\t.\tA\tC\t.\t.\t.\tGT\t" + "\t".join(row) + "\n" for name, at, row in sites]
        file.writelines(lines * copies)


def read_vcf(vcf: Path, size: int) -> tuple[np.ndarray, float, float]:
    read = partial(jc.read_observed, vcf, size)  # Its module is loaded before the clock starts.
    timing = timed(read, repeats=1, warm_up=False)
    return timing.result, timing.seconds, timing.peak_bytes


def streaming(bed: Path, coord: Path) -> Iterator[Row]:
    size = len(jc.read_places(coord))
    expected = jc.read_observed(bed, size)
    for copies in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            as_vcf(bed, vcf := Path(folder, "wolves.vcf"), copies)
            found, seconds, peak = in_own_process(read_vcf, vcf, size)
            np.testing.assert_allclose(found, expected, rtol=1e-12)
            note = f"{vcf.stat().st_size / 1e6:.0f} MB; the divergences of the .bed"
        yield Row(f"reading the wolves as VCF, variants x {copies}", seconds, note=note, peak_bytes=peak)


def measure(folder: Path) -> Iterator[Row]:
    files = [folder / f"wolvesadmix.{suffix}" for suffix in ("bed", "coord", "outer")]
    yield whole_command(*files)
    yield fine_grid(*files)
    yield from streaming(*files[:2])
