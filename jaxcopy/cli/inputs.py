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
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcopy.cli.terminal import tell
from jaxcopy.io.common.options import DecimalMark, Layout, Options

if TYPE_CHECKING:
    from jaxcopy.model.model import Model
    from jaxcopy.networks.families import Shape
    from jaxcopy.networks.network import Network

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]

# The networks that INPUT may name, and the types of the numbers after the name, as in ring:100.
_BUILT_IN: dict[str, tuple[type, ...]] = {
    "karate": (),
    "ring": (int,),
    "complete": (int,),
    "small-world": (int, float),
}
_EXAMPLES = "karate, ring:100, complete:50 or small-world:1000:0.01"
_reading = functools.partial(typer.Option, rich_help_panel="Reading INPUT", show_default=False)
_rates = functools.partial(typer.Option, rich_help_panel="Rates", show_default=False)


@dataclasses.dataclass(frozen=True)
class NetworkSource:
    """Where a network comes from."""

    name: Annotated[str, typer.Argument(metavar="INPUT", help=f"A file, or {_EXAMPLES}.")]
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
    ends: Annotated[
        str | None,
        _reading(
            metavar="A,B", help="The columns of a link's source and target, by name or by number from 1."
        ),
    ] = None
    count: Annotated[bool, _reading("--count", help="Take each row for one contact of weight 1.")] = False
    relation: Annotated[
        str | None,
        _reading(metavar="NAME", help="The relation, layer or year, of a file that holds several."),
    ] = None
    weight: Annotated[
        str | None,
        _reading(metavar="NAME", help="The weights' column or attribute; without a header, its number."),
    ] = None
    layout: Annotated[Layout | None, _reading(help="What a table is, if that is unclear.")] = None
    decimal: Annotated[DecimalMark | None, _reading(help="The decimal mark, if 1,234 could be either.")] = (
        None
    )
    encoding: Annotated[
        str | None, _reading(metavar="NAME", help="The code page, if not Unicode or cp1252.")
    ] = None
    sheet: Annotated[
        str | None, _reading(metavar="NAME", help="The sheet of an .xlsx, or array of an .npz or .mat.")
    ] = None

    def network(self) -> "Network":
        """Build or read the network, and say so on standard error."""
        with reporting():
            if network := self._built_in():
                return network
            from jaxcopy.io.read import read_network

            return read_network(self.name, **dataclasses.asdict(self._options()))

    def built_in_shape(self) -> "Shape | None":
        """That of a name like ring:N, which is known before anything is built."""
        from jaxcopy.networks.families import Shape

        kind, *arguments = self.name.split(":")
        named = _BUILT_IN.get(kind) and arguments and not os.path.exists(self.name)
        try:
            return Shape(kind, max(int(arguments[0]), 0), *map(float, arguments[1:2])) if named else None
        except ValueError:  # Loading says what is wrong with it.
            return None

    def _options(self) -> Options:
        """The fields that the readers take."""
        names = {field.name for field in dataclasses.fields(Options)}
        return Options(**{name: value for name, value in vars(self).items() if name in names})

    def _built_in(self) -> "Network | None":
        """The network that INPUT names, unless it names a file."""
        kind, *arguments = self.name.split(":")
        is_file = os.path.isfile(self.name)
        # A file wins, except over a name that is a whole network by itself, as karate is.
        if (
            kind not in _BUILT_IN
            or (arguments and os.path.exists(self.name))
            or (is_file and _BUILT_IN[kind])
        ):
            if not os.path.exists(self.name):
                raise ValueError(f"There is no file {self.name}. INPUT is a file, or {_EXAMPLES}.")
            return None
        try:
            sizes = [read(text) for read, text in zip(_BUILT_IN[kind], arguments, strict=True)]
        except ValueError:
            raise ValueError(f"Cannot read {self.name!r}. Write it like one of {_EXAMPLES}.") from None
        if is_file:
            tell(
                f"Took the built-in network {kind}, not the file of that name. For the file, write ./{kind}."
            )
        options = self._options()
        for name in ("directed", "rates", "weight", "layout", "sheet", "ends", "count", "relation"):
            if getattr(options, name):
                raise ValueError(
                    f"{kind} is a built-in undirected network, so --{name} cannot apply. Leave it out."
                )
        network = _build(kind, sizes, self.seed, self.unweighted)
        weights = "weighted" if kind == "karate" and not self.unweighted else "unweighted"
        seed = f"; seed {self.seed}" * (kind == "small-world")
        tell(
            f"Built {self.name}: {network.num_sites:,} site{'s' * (network.num_sites > 1)}; undirected; "
            f"{weights}{seed}."
        )
        return network


@dataclasses.dataclass(frozen=True)
class Source(NetworkSource):
    """Where a model comes from."""

    m: Annotated[
        str | None,
        _rates("--m", metavar="NUMBER|FILE", help="The copying rate, or a table of it by site. Default: 1."),
    ] = None
    c: Annotated[
        str | None,
        _rates(
            "--c",
            metavar="NUMBER|FILE",
            help="The coalescence rate (may be inf), or a table of it by site. Default: 1.",
        ),
    ] = None
    site_size: Annotated[float | None, _rates(help="M, the number of individuals on each site.")] = None
    rates: Annotated[
        bool,
        _rates(
            "--rates",
            help="INPUT holds m_ij: row i copies from column j, or a link's end from its start.",
        ),
    ] = False

    def load(self, *, default_site_size: float = 1.0) -> "tuple[Model, Network | None]":
        """The model, and its network unless the file gives the rates themselves."""
        from jaxcopy.io.read import network_model, read_model_and_network

        size = default_site_size if self.site_size is None else self.site_size
        settings = (_number_or_path("m", self.m), _number_or_path("c", self.c), size, self._options())
        with reporting():
            if network := self._built_in():
                return network_model(network, *settings), network
            return read_model_and_network(self.name, *settings)


def _build(kind: str, sizes: list, seed: int, unweighted: bool) -> "Network":
    import jax

    from jaxcopy.networks.generators import complete, ring, small_world
    from jaxcopy.networks.network import Network

    if kind == "karate":
        import networkx

        return Network.from_networkx(networkx.karate_club_graph(), None if unweighted else "weight")
    if kind == "small-world":
        return small_world(jax.random.key(seed), *sizes)
    return ring(*sizes) if kind == "ring" else complete(*sizes)


def _number_or_path(name: str, text: str | None) -> float | Path | None:
    if text is None:
        return None
    try:
        return float(text)
    except ValueError:
        if os.path.exists(text):
            return Path(text)
    raise ValueError(
        f"--{name} is {text!r}, which is no number and no file. Give one like 0.5, or a table of sites."
    )


def with_source(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the fields of its first parameter's class as its own argument and options."""
    first, *own = inspect.signature(command, eval_str=True).parameters.values()
    name, *shared = inspect.signature(first.annotation).parameters.values()

    @functools.wraps(command)
    def run(**given: Any) -> None:
        command(first.annotation(**{field.name: given.pop(field.name) for field in (name, *shared)}), **given)

    # Typer reads a command's options from its signature. Keyword-only parameters may come in any order,
    # with or without defaults.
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
