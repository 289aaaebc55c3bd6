"""`jaxcopy solve --lineages`, `--sample` and `--selection`, beside an unstructured population."""

import csv
import dataclasses
import math
import unicodedata
from typing import TYPE_CHECKING, Any

import jaxcopy as jc
from jaxcopy.cli.columns import in_columns
from jaxcopy.cli.folder import Folder
from jaxcopy.cli.solve_summary import digits_shown
from jaxcopy.io.common.labels import label_index, label_positions
from jaxcopy.solvers.plan.lineages import spectrum_tolerance

if TYPE_CHECKING:
    from jaxcopy.coalescent.genealogy import MeanGenealogy
    from jaxcopy.model.model import Model

Report = dict[str, Any]


def merger_timescale(model: "Model", lineages: int, report: Report) -> Report:
    time = float(jc.merger_timescale(model, lineages, rtol=report["rtol"]))
    kingman = report["t2"] / math.comb(lineages, 2)
    return {"merger_timescale": {"lineages": lineages, "timescale": time, "unstructured": kingman}}


def sample_sites(text: str, model: "Model") -> list[int]:
    """The sites that a line of labels names. As in a CSV file, a label with a comma stands in quotes."""
    line = unicodedata.normalize("NFC", " ".join(text.splitlines()))
    names, index = next(csv.reader([line], skipinitialspace=True), []), label_index(model.labels)
    if len(names) < 2 or not all(map(str.strip, names)):
        raise ValueError(
            f"--sample is {text!r}. Give the site of each of two or more members, such as A,A,B."
        )
    return [label_positions([name.strip()], index)[0] for name in names]


@dataclasses.dataclass
class Sample:
    """The spectrum is a task of its own, since it can fail where the height and the length do not."""

    model: "Model"
    sites: list[int]
    report: Report
    folder: Folder | None
    _found: "MeanGenealogy | None" = None

    def genealogy(self) -> Report:
        self._found = found = jc.mean_genealogy(self.model, self.sites, rtol=self.report["rtol"])
        t2, n = self.report["t2"], len(self.sites)
        sfs = [2 * t2 / i for i in range(1, n)]
        kingman = {"height": 2 * t2 * (1 - 1 / n), "length": sum(sfs), "sfs": sfs}
        ours = {"height": float(found.height), "length": float(found.length), "sfs": None}
        labels = [str(self.model.labels[site]) for site in self.sites]
        return {"genealogy": {"sample": labels, **ours, "unstructured": kingman}}

    def spectrum(self) -> None:
        if self._found is None:
            return
        fields, descendants = self.report["genealogy"], range(1, len(self.sites))
        fields["sfs"] = sfs = self._found.sfs.tolist()
        if self.folder:
            kingman = fields["unstructured"]["sfs"]
            rows = zip(descendants, sfs, kingman, strict=True)
            self.folder.save_table("sfs", ["descendants", "length", "unstructured"], rows)
            with self.folder.figure("sfs") as ax:
                ax.bar(descendants, sfs, label="this sample")
                ax.plot(descendants, kingman, "o-", color="black", label="unstructured (Kingman): 2 T2 / i")
                ax.set(xlabel="descendants i", ylabel="mean length of the branches", xticks=descendants)
                ax.legend()


def fixation_slopes(network: Any, rtol: float) -> Report:
    n, slopes = network.num_sites, {}
    for update, rivals in (("birth-death", n - 1), ("death-birth", max(n - 2, 0))):
        slope = float(jc.fixation_slope(network, update=update, rtol=rtol))
        slopes[update.replace("-", "_")] = {"slope": slope, "unstructured": rivals / (2 * n)}
    return {"fixation_slope": slopes}


def in_words(report: Report) -> list[str]:
    """One table, with a row for each number."""
    rows, digits = [], digits_shown(report)
    if found := report.get("merger_timescale"):
        name = f"timescale of {found['lineages']} lineages"
        rows.append((name, found["timescale"], found["unstructured"], digits))
    if found := report.get("genealogy"):
        kingman, fewer = found["unstructured"], digits_shown({"rtol": spectrum_tolerance(report["rtol"])})
        rows += [
            (f"{key} of the sample's tree", found[key], kingman[key], digits) for key in ("height", "length")
        ]
        for i, pair in enumerate(zip(found["sfs"] or [], kingman["sfs"], strict=False), 1):
            rows.append((f"branches with {i} descendant{'s' * (i > 1)}", *pair, fewer))
    for key, found in report.get("fixation_slope", {}).items():
        rows.append(
            (f"fixation slope, {key.replace('_', '-')}", found["slope"], found["unstructured"], digits)
        )
    if not rows:
        return []
    columns = {
        "": [name for name, *_ in rows],
        "here": [f"{ours:.{shown}g}" for _, ours, _, shown in rows],
        "unstructured": [f"{theirs:.{shown}g}" for _, _, theirs, shown in rows],
        "ratio": [f"{ours / theirs:.4f}" if theirs else "" for _, ours, theirs, _ in rows],
    }
    return ["", *in_columns(columns, labelled=True)]
