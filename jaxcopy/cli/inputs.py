"""INPUT and the options that say how to read it, declared once for every command.

A command names a `Source` as its first parameter, and `with_source` puts the source's fields in its place:

    @with_source
    def solve(source: Source, json: Json = False) -> None:
        start_jax()
        model, network = source.load()

A command that needs no rates names a `NetworkSource`, and calls `source.network()`. Both have `name` and
`seed`. An option that the user left out is None. Loading says on standard error what was read.
"""

import dataclasses
import functools
import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcopy.cli.terminal import tell

if TYPE_CHECKING:
    from jaxcopy.model.model import Model
    from jaxcopy.networks.network import Network

_BUILT_IN = "karate, ring:100, complete:50 or small-world:1000:0.01"
_reading = functools.partial(typer.Option, rich_help_panel="Reading INPUT", show_default=False)
_rates = functools.partial(typer.Option, rich_help_panel="Rates", show_default=False)


@dataclasses.dataclass(frozen=True)
class NetworkSource:
    """Where a network comes from."""

    name: Annotated[str, typer.Argument(metavar="INPUT", help=f"A file, or {_BUILT_IN}.")]
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The seed of all that is random.")] = 0
    directed: Annotated[
        bool | None,
        _reading("--directed/--undirected", help="Whether a link u -> v means only that v copies from u."),
    ] = None
    reverse: Annotated[bool, _reading("--reverse", help="Turn every link round: u copies from v.")] = False
    unweighted: Annotated[bool, _reading("--unweighted", help="Give each linked pair weight 1.")] = False
    largest_component: Annotated[
        bool, _reading("--largest-component", help="Keep the largest strongly connected component.")
    ] = False

    def network(self) -> "Network":
        import jax
        import networkx

        import jaxcopy as jc

        kind, *sizes = self.name.split(":")
        if kind == "karate":
            return jc.Network.from_networkx(networkx.karate_club_graph())
        if kind == "ring":
            return jc.ring(int(sizes[0]))
        if kind == "complete":
            return jc.complete(int(sizes[0]))
        if kind == "small-world":
            return jc.small_world(jax.random.key(self.seed), int(sizes[0]), float(sizes[1]))
        return jc.read_network(self.name, directed=self.directed)


@dataclasses.dataclass(frozen=True)
class Source(NetworkSource):
    """Where a model comes from."""

    m: Annotated[str | None, _rates("--m", help="The copying rate. Default: 1.")] = None
    c: Annotated[str | None, _rates("--c", help="The coalescence rate. Default: 1.")] = None
    site_size: Annotated[float | None, _rates(help="M, the number of individuals on each site.")] = None

    def load(self, *, default_site_size: float = 1.0) -> "tuple[Model, Network | None]":
        """The model, and its network unless the file gives the rates themselves."""
        from jaxcopy.model.model import Model

        network = self.network()
        size = default_site_size if self.site_size is None else self.site_size
        return Model.from_network(network, float(self.m or 1), float(self.c or 1), size), network


def with_source(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the fields of its first parameter's class as its own argument and options."""
    first, *own = inspect.signature(command, eval_str=True).parameters.values()
    name, *shared = inspect.signature(first.annotation).parameters.values()

    @functools.wraps(command)
    def run(**given: Any) -> None:
        command(first.annotation(**{field.name: given.pop(field.name) for field in (name, *shared)}), **given)

    parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in (name, *own, *shared)]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


@contextmanager
def reporting() -> Iterator[None]:
    """Pass all that the readers log on to standard error."""

    class Tell(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            tell(record.getMessage())

    log, handler = logging.getLogger("jaxcopy.io"), Tell()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
