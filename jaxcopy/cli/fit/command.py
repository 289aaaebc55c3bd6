"""`jaxcopy fit`: the rates that best explain observed coalescence times, divergences or F_ST."""

import functools
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxcopy as jc
from jaxcopy.cli.inputs import Json, NetworkSource, with_source
from jaxcopy.cli.runtime import start_jax
from jaxcopy.cli.terminal import show, show_json, solving, tell, telling_warnings

if TYPE_CHECKING:
    from jaxcopy.cli.fit.inputs import FitInputs
    from jaxcopy.inference.fit import Fit

_INTERRUPTED = 130  # The status that a shell gives a program which Ctrl-C stopped.
_places = functools.partial(typer.Option, rich_help_panel="Places", show_default=False)


def _smoothness(given: str | float) -> float | str | None:
    """None if the option was left out: only its default comes as a number."""
    if not isinstance(given, str):
        return None
    try:
        return given if given == "auto" else float(given)
    except ValueError:
        raise typer.BadParameter(f"{given!r} is no number. Give one like 0.1, or auto.") from None


@with_source
def fit(
    source: NetworkSource,
    observed: Annotated[
        Path,
        typer.Argument(metavar="OBSERVED", help="A VCF, PLINK's .bed, or a table over pairs."),
    ],
    samples: Annotated[
        Path | None, _places(metavar="FILE", help="The site or the coordinates of each row of OBSERVED.")
    ] = None,
    positions: Annotated[
        Path | None, _places(metavar="FILE", help="The coordinates of INPUT's sites.")
    ] = None,
    outline: Annotated[
        Path | None, _places(metavar="FILE", help="The habitat: GeoJSON, WKT, or its corners in order.")
    ] = None,
    lonlat: Annotated[bool, _places("--lonlat", help="Coordinates are longitude and latitude.")] = False,
    divergences: Annotated[
        bool, typer.Option("--divergences", help="The table holds an unknown multiple of the times.")
    ] = False,
    fst: Annotated[bool, typer.Option("--fst", help="The table holds Hudson's F_ST.")] = False,
    smoothness: Annotated[
        Any,
        typer.Option(
            parser=_smoothness,
            metavar="NUMBER|auto",
            show_default=False,
            help="The penalty on uneven neighbours; auto cross-validates. Default: auto on a grid, else 0.",
        ),
    ] = 0.0,
    cross_validate: Annotated[
        bool, typer.Option("--cross-validate", help="Score a given smoothness on held-out sites too.")
    ] = False,
    asymmetric: Annotated[
        bool, typer.Option("--asymmetric", help="Fit each direction of an undirected link separately.")
    ] = False,
    shared_c: Annotated[bool, typer.Option("--shared-c", help="Fit one c for all sites.")] = False,
    site_size: Annotated[float, typer.Option(help="M, the number of individuals on each site.")] = 1.0,
    max_steps: Annotated[int, typer.Option(min=1, help="Give up after this many steps.")] = 5000,
    json: Json = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save the rates, the residuals and a map here.")
    ] = None,
) -> None:
    """Fit link rates and c to genotypes, divergences, F_ST or coalescence times.

    INPUT may also be grid:K, a triangular grid of about K sites over the samples or the outline.
    """
    start_jax()
    from jaxcopy.cli.fit import report as fit_report
    from jaxcopy.cli.fit.inputs import Files, is_grid, read_fit_inputs
    from jaxcopy.cli.folder import Folder
    from jaxcopy.io.pairs import holds_genotypes

    genotypes = holds_genotypes(observed)
    if genotypes and fst:
        raise ValueError("Genotypes are fitted as divergences, which say more than F_ST. Leave out --fst.")
    if smoothness is None:
        smoothness = "auto" if is_grid(source) else 0.0
    files = Files(observed, samples, positions, outline)
    inputs = read_fit_inputs(source, files, lonlat=lonlat, fst=fst)
    if not (fst or divergences or genotypes or (inputs.observed >= 1).any()):
        tell(
            "Warning: every value is below 1, but they are fitted as coalescence times. "
            "If they are F_ST, give --fst. If they are divergences, give --divergences."
        )
    folder = Folder(out, "fit", fit_report.STEMS, inputs=[source.name, *files]) if out else None
    settings: dict[str, Any] = {
        "divergences": divergences or genotypes,
        "fst": fst,
        "smoothness": smoothness,
        "asymmetric": asymmetric,
        "shared_c": shared_c,
        "site_size": site_size,
        "seed": source.seed,
    }
    result, interrupted = _search(inputs, max_steps=max_steps, cross_validate=cross_validate, **settings)

    report = {
        "input": source.name,
        **{name: str(path) if path else None for name, path in files._asdict().items()},
        "lonlat": bool(inputs.habitat and inputs.habitat.lonlat),
        **settings,
        **fit_report.summary(result),
    }
    if json:
        show_json(report)
    else:
        show(fit_report.in_words(report))
    if folder:
        fit_report.save(result, inputs, report, folder)
        folder.save_result(report)
    elif not json:
        tell("Add --out DIR to save the rates and draw their map.")
    if interrupted:
        tell("Stopped. These are the best rates so far, and not the answer.")
        raise typer.Exit(_INTERRUPTED)
    if not report["converged"]:
        tell("Error: the fit, or one of its folds, did not converge. Raise --max-steps or --smoothness.")
        raise typer.Exit(1)


def _search(inputs: "FitInputs", **settings: Any) -> "tuple[Fit, bool]":
    """The fit, and whether Ctrl-C cut it short."""
    sites = inputs.samples.sites if inputs.samples else None
    with solving("Fitting", lambda value: f"{value:.5g}"), telling_warnings():
        warnings.filterwarnings("ignore", "The fit had not converged")  # Said later, in the options' names.
        try:
            return jc.fit_rates(inputs.network, inputs.observed, samples=sites, **settings), False
        except jc.FitInterrupted as stop:
            return stop.fit, True
