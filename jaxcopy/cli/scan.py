"""`jaxcopy scan`: ensembles of small worlds over a grid, in a folder that can be resumed."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcopy.cli.runtime import Float32, start_jax
from jaxcopy.cli.terminal import show, tell, working


def scan(
    n: Annotated[str, typer.Option(metavar="N,N,...", help="The numbers of sites.")],
    p: Annotated[str, typer.Option(metavar="P,P,...", help="The chances of a link: 0 is the ring.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Save here. Finished work in it is reused.")],
    realisations: Annotated[int, typer.Option(help="Random networks at each point.")] = 100,
    m: Annotated[str, typer.Option(metavar="M,M,...", help="The rates of copying between sites.")] = "1",
    c: Annotated[str, typer.Option(metavar="C,C,...", help="The coalescence rates; inf is allowed.")] = "1",
    seed: Annotated[int, typer.Option(help="Fixes the networks.")] = 0,
    profile: Annotated[bool, typer.Option("--profile", help="Also find the structure factor P_d.")] = False,
    rtol: Annotated[float | None, typer.Option(help="The relative error to reach. Default: 1e-9.")] = None,
    float32: Float32 = False,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
    ] = None,
) -> None:
    """Average T1 and T2 over small worlds, at every combination of N, p, m and c."""
    sizes, chances = _parse_list("--n", n, int), _parse_list("--p", p, float)
    hop_rates, merge_rates = _parse_list("--m", m, float), _parse_list("--c", c, float)

    start_jax(float32)
    import jaxcopy as jc

    with (
        nullcontext() if dask is None else _cluster(dask) as executor,
        working("Solving small worlds") as progress,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", ".* realisations did not converge")  # Told below, after the table.
        summary = jc.scan(
            sizes,
            chances,
            realisations=realisations,
            m=hop_rates,
            c=merge_rates,
            seed=seed,
            profile=profile,
            rtol=rtol,
            out=out,
            executor=executor,
            progress=progress,
        ).summary
    show(_in_columns(summary))
    tell(f"Saved in {out}: results.csv, summary.csv, {'profiles.csv, ' * profile}figure.png")
    if failures := summary["failures"].sum():
        tell(
            f"Error: {failures} of {summary['realisations'].sum()} realisations did not converge, so their "
            f"points have no mean. Try a larger --rtol{' or no --float32' * float32}, in another folder."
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


def _in_columns(summary: dict[str, Any]) -> str:
    def estimate(name: str) -> list[str]:
        pairs = zip(summary[f"{name}_mean"], summary[f"{name}_error"], strict=True)
        return [f"{mean:.5g} ± {error:.2g}" if error > 0 else f"{mean:.5g}" for mean, error in pairs]

    columns = {name: [f"{value:g}" for value in summary[name]] for name in "npmc"}
    columns |= {"T1": estimate("t1"), "T2": estimate("t2"), "T1 / T2": estimate("ratio")}
    columns["failures"] = [str(count) for count in summary["failures"]]
    widths = [max(map(len, [name, *cells])) for name, cells in columns.items()]
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)
