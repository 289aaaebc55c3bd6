"""`jaxcopy scan`: ensembles of networks over a grid, in a folder that can be resumed."""

import functools
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcopy.cli.columns import in_columns
from jaxcopy.cli.runtime import Float32, start_jax
from jaxcopy.cli.terminal import show, tell, working

_networks = functools.partial(typer.Option, rich_help_panel="Networks")
_solver = functools.partial(typer.Option, rich_help_panel="Solver")
_FAMILIES = "small-world, ring, complete, torus, regular, scale-free, power-law, geometric or watts-strogatz."


def scan(
    n: Annotated[str, _networks(metavar="N,N,...", help="The numbers of sites.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Save here. Finished work in it is reused.")],
    family: Annotated[str, _networks(metavar="NAME", help=_FAMILIES)] = "small-world",
    p: Annotated[
        str | None, _networks(metavar="P,P,...", help="The chances of a shortcut, or of rewiring a link.")
    ] = None,
    np: Annotated[str | None, _networks(metavar="L,L,...", help="N times p, in place of --p.")] = None,
    degree: Annotated[str | None, _networks(metavar="K,K,...", help="The mean degrees.")] = None,
    exponent: Annotated[str | None, _networks(metavar="G,G,...", help="Of a power law's degrees.")] = None,
    realisations: Annotated[int, _networks(help="Random networks at each point.")] = 100,
    seed: Annotated[int, _networks(help="Fixes the networks.")] = 0,
    m: Annotated[str, typer.Option(metavar="M,M,...", help="The rates of copying between sites.")] = "1",
    c: Annotated[str, typer.Option(metavar="C,C,...", help="The coalescence rates; inf is allowed.")] = "1",
    profile: Annotated[bool, typer.Option("--profile", help="Also find the structure factor P_d.")] = False,
    elasticities: Annotated[
        bool, typer.Option("--elasticities", help="Also find the elasticities of T2 by m and c.")
    ] = False,
    estimate: Annotated[
        bool, _solver("--estimate", help="Estimate each T2 to 1%, for networks of any size.")
    ] = False,
    rtol: Annotated[float | None, _solver(help="The relative error to reach. Default: 1e-9.")] = None,
    float32: Float32 = False,
    dask: Annotated[
        str | None, _solver(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
    ] = None,
) -> None:
    """Average T1 and T2 over a family of networks, at every combination of its parameters, m and c."""
    lists = {"n": n, "p": p, "np": np, "degree": degree, "exponent": exponent, "m": m, "c": c}
    axes: dict[str, Any] = {
        name: _parse_list(f"--{name}", text, int if name == "n" else float)
        for name, text in lists.items()
        if text is not None
    }

    import jax

    import jaxcopy as jc

    if dask is None:
        start_jax(float32)
    else:  # Starting a device here would take most of a card from the worker that runs beside us.
        jax.config.update("jax_enable_x64", not float32)
    with (
        nullcontext() if dask is None else _cluster(dask) as executor,
        working("Solving networks") as progress,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", ".* realisations did not converge")  # Told below, after the table.
        found = jc.scan(
            **axes,
            family=family,
            realisations=realisations,
            seed=seed,
            profile=profile,
            elasticities=elasticities,
            estimate=estimate,
            rtol=rtol,
            out=out,
            executor=executor,
            progress=progress,
        )
    summary = found.summary
    total = summary["realisations"].sum()
    # N p gets a column only if the user gave it.
    parameters = [name for name in lists if name in summary and (name != "np" or np)]
    show(_summary_in_words(summary, parameters))
    if "disconnected" in summary and (cut := summary["disconnected"].sum()):
        tell(f"{cut} of {total} draws were disconnected. Of each, the largest component was kept.")
    tell(f"Saved in {out}: results.csv, summary.csv, {'profiles.csv, ' * profile}figure.png")
    if failures := summary["failures"].sum():
        tell(
            f"Error: {failures} of {total} realisations did not converge, so their points have no mean. "
            f"results.csv gives each reason, and other settings need another folder. The first: "
            f"{next(filter(None, found.results['reason']))}"
        )
        raise typer.Exit(1)


def _parse_list(name: str, text: str, kind: Callable[[str], float]) -> list[float]:
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        wanted = "whole numbers, such as 20,40,80" if kind is int else "numbers, such as 0.01,0.1,1"
        raise ValueError(f"{name} is {text!r}. Give {wanted}.") from None


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    """An executor on a Dask cluster, whose failures become messages."""
    try:
        import distributed
    except ImportError:
        raise ValueError("--dask needs Dask. Install jaxcopy with its extra, jaxcopy[dask].") from None
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {address!r}: {error}. Check the address.") from None
    with client:
        if not client.nthreads():
            tell("The cluster has no workers yet. Waiting for some.")
        try:
            yield client.get_executor(pure=False)
        except (CancelledError, distributed.KilledWorker, ImportError, RuntimeError) as error:
            raise OSError(
                f"The cluster did not finish: {error!r}. Finished work is saved. Check that it is "
                "running, with jaxcopy installed and enough memory, and repeat the command."
            ) from None


def _summary_in_words(summary: dict[str, Any], parameters: list[str]) -> str:
    def mean(name: str) -> list[str]:
        pairs = zip(summary[f"{name}_mean"], summary[f"{name}_error"], strict=True)
        return [f"{mean:.5g} ± {error:.2g}" if error > 0 else f"{mean:.5g}" for mean, error in pairs]

    columns = {name: [f"{value:.7g}" for value in summary[name]] for name in parameters}
    if "disconnected" in summary and summary["disconnected"].any():
        columns["sites kept"] = [f"{value:.1f}" for value in summary["sites_mean"]]
    columns |= {"T1": mean("t1"), "T2": mean("t2"), "T1 / T2": mean("ratio")}
    columns |= {name: mean(name) for name in ("elasticity_c", "elasticity_m") if f"{name}_mean" in summary}
    columns["failures"] = [str(count) for count in summary["failures"]]
    return "\n".join(in_columns(columns))
