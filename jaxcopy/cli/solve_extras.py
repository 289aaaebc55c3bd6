"""What `jaxcopy solve` computes and saves beyond the timescales."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxcopy as jc
from jaxcopy.cli.folder import Folder
from jaxcopy.cli.terminal import tell

if TYPE_CHECKING:
    from jaxcopy.coalescent.results import Quasistationary
    from jaxcopy.model.model import Model

STEMS = (
    "stationary",
    "structure_factor",
    "quasistationary_distribution",
    "diversity",
    "coalescence_times",
    "fst",
    "equilibrium_diversity",
    "benefit_cost",
    "sensitivity_sites",
    "sensitivity_links",
    "sfs",
)
_MOST_RANKED = 5  # The sites, and the links, that the report lists. The saved tables have them all.


@dataclasses.dataclass
class Tables:
    """The quantities that exist only as files. Each method computes one and saves it."""

    model: "Model"
    folder: Folder
    method: str
    rtol: float
    _quasistationary: "Quasistationary | None" = None  # Kept for the figure of the diversity.

    def stationary(self) -> None:
        rows = zip(self.model.labels, np.asarray(jc.stationary(self.model)), strict=True)
        self.folder.save_table("stationary", ["site", "stationary"], rows)

    def quasistationary(self) -> None:
        try:
            state = jc.quasistationary(self.model, method=self.method, rtol=self.rtol)
        except jc.UndefinedError as error:  # A fact about the model, and no failure of the run.
            tell(f"P and Q are not saved. {error}")
            return
        self._quasistationary = state
        self._save_with_figure("structure_factor", "structure factor P", state.structure_factor)
        self.folder.save_pairs("quasistationary_distribution", state.distribution, self.model.labels)

    def diversity(self, times: Sequence[float]) -> None:
        values, labels = jc.diversity(self.model, np.asarray(times), rtol=self.rtol), self.model.labels
        self.folder.save_pairs("diversity", values, labels, times=times)
        with self.folder.figure("diversity") as ax:
            jc.plot.diversity_curves(
                times, values, quasistationary=self._quasistationary, labels=labels, ax=ax
            )

    def coalescence_times(self) -> None:
        values = jc.coalescence_times(self.model, rtol=self.rtol)
        self._save_with_figure("coalescence_times", "mean coalescence time", values)

    def fst(self) -> None:
        self._save_with_figure("fst", "pairwise F_ST", jc.fst(self.model, rtol=self.rtol))

    def equilibrium_diversity(self, mutation_rate: Any) -> None:
        values = jc.equilibrium_diversity(self.model, mutation_rate, rtol=self.rtol)
        self._save_with_figure("equilibrium_diversity", "diversity under mutation", values)

    def _save_with_figure(self, stem: str, name: str, values: Any) -> None:
        self.folder.save_pairs(stem, values, self.model.labels)
        with self.folder.figure(stem) as ax:
            jc.plot.pair_matrix(values, labels=self.model.labels, name=name, ax=ax)


def benefit_cost(network: Any, folder: Folder | None, rtol: float) -> dict[str, Any]:
    threshold = float(jc.critical_benefit_cost(network, rtol=rtol))
    if folder:
        folder.save_table("benefit_cost", ["critical_benefit_cost"], [[threshold]])
    return {"critical_benefit_cost": threshold if math.isfinite(threshold) else None}


def sensitivity(model: "Model", folder: Folder | None, method: str, rtol: float) -> dict[str, Any]:
    """The sites and links that lead the ranking. The folder gets all of them."""
    found, labels = jc.sensitivity(model, method=method, rtol=rtol), [str(label) for label in model.labels]
    site_header = ["site", "elasticity_c", "elasticity_m"]
    sites = [[labels[i], float(found.to_c[i]), float(found.to_m[i])] for i in found.ranked_sites()]
    sources, targets, rates = found.network.links()
    link_header = ["source", "target", "rate", "elasticity"]
    links = [
        [labels[sources[k]], labels[targets[k]], float(rates[k]), float(found.to_rate[k])]
        for k in found.ranked_links()
    ]
    if folder:
        folder.save_table("sensitivity_sites", site_header, sites)
        folder.save_table("sensitivity_links", link_header, links)
        with folder.figure("sensitivity_links") as ax:
            jc.plot.link_map(found.network, found.to_rate, centre=0, name="elasticity of T2", ax=ax)
    leading = {
        "sites": [dict(zip(site_header, row, strict=True)) for row in sites[:_MOST_RANKED]],
        "links": [dict(zip(link_header, row, strict=True)) for row in links[:_MOST_RANKED]],
    }
    return {"sensitivity": leading}
