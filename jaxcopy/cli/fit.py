"""`jaxcopy fit`: the rates that best explain observed coalescence times or divergences."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxcopy as jc
from jaxcopy.cli.inputs import NetworkSource, with_source
from jaxcopy.cli.runtime import start_jax
from jaxcopy.cli.terminal import show, show_json, tell, working

if TYPE_CHECKING:
    from jaxcopy.cli.folder import Folder
    from jaxcopy.inference.fit import Fit

_STEMS = ("fitted_rates", "fitted_c", "residuals")


@with_source
def fit(
    source: NetworkSource,
    observed: Annotated[
        Path,
        typer.Argument(metavar="OBSERVED", help="A square table of times, labelled with the sampled sites."),
    ],
    divergences: Annotated[
        bool, typer.Option("--divergences", help="The table holds an unknown multiple of the times.")
    ] = False,
    smoothness: Annotated[float, typer.Option(help="The penalty on uneven neighbours; try 0.01.")] = 0.0,
    asymmetric: Annotated[
        bool, typer.Option("--asymmetric", help="Fit each direction of an undirected link separately.")
    ] = False,
    shared_c: Annotated[bool, typer.Option("--shared-c", help="Fit one c for all sites.")] = False,
    site_size: Annotated[float, typer.Option(help="M, the number of individuals on each site.")] = 1.0,
    max_steps: Annotated[int, typer.Option(min=1, help="Give up after this many steps.")] = 5000,
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save the rates, the residuals and a map here.")
    ] = None,
) -> None:
    """Fit link rates and c to observed pairwise coalescence times or divergences."""
    start_jax()
    from jaxcopy.cli.folder import Folder

    network = source.network()
    values = source.observed(observed, network.labels)
    folder = Folder(out, "fit", _STEMS, inputs=[source.name, observed]) if out else None
    settings: dict[str, Any] = {
        "divergences": divergences,
        "smoothness": smoothness,
        "asymmetric": asymmetric,
        "shared_c": shared_c,
        "site_size": site_size,
    }
    with working("Fitting") as progress, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit had not converged")  # Said below, in the options' names.
        result = jc.fit_rates(network, values, max_steps=max_steps, progress=progress, **settings)

    report = {"input": source.name, "observed": str(observed), **settings, **_summary(result)}
    if json:
        show_json(report)
    else:
        show(_in_words(report))
    if folder:
        _save(result, folder)
        folder.save_result(report)
        folder.announce()
    elif not json:
        tell("Add --out DIR to save the rates and draw their map.")
    if not report["converged"]:
        tell("Error: the fit did not converge. Raise --max-steps or --smoothness.")
        raise typer.Exit(1)


def _summary(result: "Fit") -> dict[str, Any]:
    import numpy as np

    residuals = np.asarray(result.residuals)
    observed = ~np.isnan(residuals)
    at_pairs = residuals[np.triu(observed)]
    labels = [str(label) for label in result.network.labels]
    return {
        "sites": len(labels),
        "sampled_sites": int(observed.any(axis=0).sum()),
        "pairs": len(at_pairs),
        "converged": bool(result.converged),
        "steps": int(result.steps),
        "scale": float(result.scale),
        "explained": float(result.explained),
        "rms_residual": float(at_pairs.std()),
        "largest_residual": float(np.abs(at_pairs).max()),
        "c": [{"site": site, "c": c} for site, c in zip(labels, result.model.c.tolist(), strict=True)],
        "links": [
            {"source": labels[source], "target": labels[target], "rate": float(rate)}
            for source, target, rate in zip(*result.network.links(), strict=True)
        ],
    }


def _in_words(report: dict[str, Any]) -> str:
    rates, c = [link["rate"] for link in report["links"]], [site["c"] for site in report["c"]]
    outcome = "Converged" if report["converged"] else "NOT converged"
    lines = [
        f"{outcome} after {report['steps']} steps, on {report['pairs']} pairs from "
        f"{report['sampled_sites']} of {report['sites']} sites.",
        f"Residuals, log(observed / fitted): rms {report['rms_residual']:.3g}, "
        f"largest {report['largest_residual']:.3g}; {report['explained']:.1%} of the variance explained.",
        f"The {len(rates)} link rates run from {min(rates):.4g} to {max(rates):.4g}, "
        f"and c from {min(c):.4g} to {max(c):.4g}.",
    ]
    if report["divergences"]:
        lines.append(
            f"Rates are relative to the geometric mean of c. Divergence = {report['scale']:.4g} x time."
        )
    return "\n".join(lines)


def _save(result: "Fit", folder: "Folder") -> None:
    labels = result.network.labels
    links = ((labels[u], labels[v], rate) for u, v, rate in zip(*result.network.links(), strict=True))
    folder.save_table("fitted_rates", ["source", "target", "rate"], links)
    folder.save_table("fitted_c", ["site", "c"], zip(labels, result.model.c.tolist(), strict=True))
    folder.save_pairs("residuals", result.residuals, labels)
    with folder.figure("fitted_rates") as ax:
        jc.plot.link_map(result.network, log=True, name="fitted rate", ax=ax)
    with folder.figure("residuals") as ax:
        jc.plot.pair_matrix(result.residuals, labels=labels, centre=0, name="log(observed / fitted)", ax=ax)
