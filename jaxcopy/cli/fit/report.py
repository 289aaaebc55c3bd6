"""What `jaxcopy fit` prints and saves."""

from typing import Any

import numpy as np

import jaxcopy as jc
from jaxcopy.cli.fit.inputs import FitInputs
from jaxcopy.cli.folder import Folder
from jaxcopy.inference.fit import Fit
from jaxcopy.io.geojson import links_geojson

STEMS = ("fitted_rates", "fitted_c", "residuals", "sample_sites")
# To be worth reading, a map must gain this much R^2, and remove this share of one rate's held-out error.
_LEAST_GAIN, _LEAST_SHARE = 0.01, 0.1


def summary(result: Fit) -> dict[str, Any]:
    """The fit's fields of the report, as plain values that JSON can hold."""
    residuals = np.asarray(result.residuals)
    observed = ~np.isnan(residuals)
    at_pairs = residuals[np.triu(observed)]
    labels = [str(label) for label in result.network.labels]
    links: list[dict[str, Any]] = [
        {"source": labels[source], "target": labels[target], "rate": float(rate)}
        for source, target, rate in zip(*result.network.links(), strict=True)
    ]
    if result.rate_errors is not None:
        for link, error in zip(links, result.rate_errors.tolist(), strict=True):
            link["log_rate_error"] = error
    scores = {name: getattr(result, name) for name in ("smoothness", "held_out", "held_out_uniform")}
    return {
        "sites": len(labels),
        "sampled_sites": int(observed.any(axis=0).sum()),
        "pairs": len(at_pairs),
        "converged": bool(result.converged),
        "steps": int(result.steps),
        "scale": float(result.scale),
        "explained": float(result.explained),
        **{name: None if value is None else float(value) for name, value in scores.items()},
        "rms_residual": float(np.sqrt(np.mean(at_pairs**2))),
        "largest_residual": float(np.abs(at_pairs).max()),
        "c": [{"site": site, "c": c} for site, c in zip(labels, result.model.c.tolist(), strict=True)],
        "links": links,
    }


def in_words(report: dict[str, Any]) -> str:
    rates, c = [link["rate"] for link in report["links"]], [site["c"] for site in report["c"]]
    outcome = "Converged" if report["converged"] else "NOT converged"
    lines = [
        f"{outcome} after {report['steps']} steps, on {report['pairs']} pairs from "
        f"{report['sampled_sites']} of {report['sites']} sites.",
        f"Residuals, {_residual_name(report)}: rms {report['rms_residual']:.3g}, "
        f"largest {report['largest_residual']:.3g}; {report['explained']:.1%} of the variance explained.",
        f"The {len(rates)} link rates run from {min(rates):.4g} to {max(rates):.4g}, "
        f"and c from {min(c):.4g} to {max(c):.4g}.",
    ]
    if report["divergences"] or report["fst"]:
        scale = f" Divergence = {report['scale']:.4g} x time." if report["divergences"] else ""
        lines.append(f"Rates are relative to the geometric mean of c.{scale}")
    if report["held_out"] is not None:
        score, uniform = report["held_out"], report["held_out_uniform"]
        lines.append(
            f"At smoothness {report['smoothness']:g}, the held-out R^2 is {score:.3f}, "
            f"against {uniform:.3f} for one rate everywhere."
        )
        if score <= 0 or score - uniform < max(_LEAST_GAIN, _LEAST_SHARE * (1 - uniform)):
            lines.append("The map predicts little that one rate does not, so read no barriers into it.")
    return "\n".join(lines)


def _residual_name(report: dict[str, Any]) -> str:
    return "log((1 - fitted) / (1 - observed))" if report["fst"] else "log(observed / fitted)"


def save(result: Fit, inputs: FitInputs, report: dict[str, Any], folder: Folder) -> None:
    """The tables come first, since they are quick and hold the answer."""
    labels, links, habitat, samples = result.network.labels, report["links"], inputs.habitat, inputs.samples
    # Each link's numbers follow its two ends. Those are written as the labels themselves, and not as text.
    rows = (
        [labels[source], labels[target], *list(link.values())[2:]]
        for source, target, link in zip(*result.network.links()[:2], links, strict=True)
    )
    folder.save_table("fitted_rates", list(links[0]), rows)
    sites = {"site": labels, "c": result.model.c.tolist()}
    if habitat:
        axes = ("longitude", "latitude") if habitat.lonlat else ("x", "y")
        sites.update(zip(axes, habitat.positions.T.tolist(), strict=True))
        folder.save_text("fitted_rates.geojson", links_geojson(result.network, habitat, links))
    folder.save_table("fitted_c", list(sites), zip(*sites.values(), strict=True))

    residuals = np.asarray(result.residuals)
    if samples and samples.sites:
        folder.save_table("sample_sites", ["sample", "site"], zip(inputs.names, samples.sites, strict=True))
        sampled = np.flatnonzero(~np.isnan(residuals).all(axis=0))  # Most sites of a grid have no sample.
        residuals, labels = residuals[np.ix_(sampled, sampled)], tuple(labels[site] for site in sampled)
    folder.save_pairs("residuals", residuals, labels)

    with folder.figure("fitted_rates") as ax:
        if habitat:
            jc.plot.rate_map(result, habitat, samples=samples.points if samples else None, ax=ax)
        else:
            jc.plot.link_map(result.network, log=True, name="fitted rate", ax=ax)
    with folder.figure("residuals") as ax:
        jc.plot.pair_matrix(residuals, labels=labels, centre=0, name=_residual_name(report), ax=ax)
