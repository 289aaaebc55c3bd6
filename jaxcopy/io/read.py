"""Reading networks and models from files."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxcopy.checks import non_negative
from jaxcopy.io.common.files import counted, log, naming
from jaxcopy.io.common.links import Adjacency, assemble, largest_component
from jaxcopy.io.common.options import Options
from jaxcopy.io.detect import read_contents
from jaxcopy.io.formats.demes_yaml import Demography
from jaxcopy.io.sites import read_site_rates
from jaxcopy.model.model import Model
from jaxcopy.networks.network import Network


def read_network(path: str | Path, **options: Any) -> Network:
    """Read a network from a table, a graph file or an array.

    The formats are edge lists, matrices and lists of neighbours, as text or .xlsx; GML, GraphML, GEXF, Pajek,
    UCINET's DL and node-link JSON; and Matrix Market, .npy, .npz and .mat. Any of them may be gzipped.

    A link u -> v, or the entry in row u and column v, means that v copies from u. Whatever is merged, dropped
    or guessed is a warning of the logger "jaxcopy.io". A file with two plausible readings raises an error
    that shows both, as flags of the command line: `--ends 2,3` is `ends="2,3"` here.

    Args:
        path: the file. Its contents tell the format.
        **options: what the file itself leaves unclear, or what to change.

            - `directed`: whether the links have a direction. By default the file decides.
            - `reverse`: turn every link round.
            - `unweighted`: give each linked pair weight 1.
            - `count`: take each row for one contact, so that a pair weighs as many as its rows.
            - `largest_component`: keep the largest strongly connected component.
            - `ends`: the columns of a link's source and target, as "id1,id2" or by number from 1, as "2,3".
            - `weight`: the column or attribute with the weights, by name or by number from 1. For a matrix
              that looks like one of distances, "cells" takes its numbers as they stand.
            - `relation`: the relation, layer or year to keep, or several with commas between to add up.
            - `layout`: "edges", "matrix" or "adjacency", for a table that could be more than one.
            - `decimal`: "point" or "comma", for numbers such as 1,234.
            - `encoding`: the code page of text that is not Unicode.
            - `sheet`: the sheet of a workbook, or the array of an .npz or .mat file.

    Returns:
        A `Network` with the file's labels. They are integers if all are whole numbers, and otherwise text.

    Raises:
        ValueError: if the file cannot be read, is damaged, or has two plausible readings. The message names
            the place and the remedy.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "contacts.txt")
        ...     _ = path.write_text("t i j\\n20 1 2\\n40 1 2\\n40 2 3\\n60 1 3\\n")
        ...     network = jc.read_network(path)
        >>> network.labels, network.directed, float(network.links()[2].sum())
        ((1, 2, 3), False, 4.0)
    """
    settings = Options(**options)
    with naming(path) as file:
        contents = read_contents(file, settings)
        if settings.rates or isinstance(contents, Demography):
            raise ValueError(
                "This gives the rates of a model, not a network. Use read_model or jaxcopy solve."
            )
        return _network(assemble(contents, settings, str(path)))


def read_model(
    path: str | Path, *, m: Any = None, c: Any = None, site_size: Any = 1.0, **options: Any
) -> Model:
    """Read a model: copying on the network in a file, the rates m_ij themselves, or a demes file.

    A demes file, in YAML or JSON, must have constant sizes and rates. It gives c_i = 1 / (2 size), for
    diploids, and times in generations.

    Args:
        path: a file that `read_network` reads, or a demes file.
        m: the rate at which a site copies from others, shared among its links by weight. A number, an array
            of shape (N,), or the path of a table with a row for each site's label. By default 1.
        c: the coalescence rate within a site, which may be infinite, in the same forms. By default 1.
        site_size: M, the number of individuals on each site. Every time is proportional to it, except that
            those of a demes file stay in generations.
        **options: those of `read_network`, and `rates`. With `rates=True` the file holds m_ij itself, per
            unit of time: a matrix's row copies from its column, and a link's destination from its source.

    Returns:
        A `Model` with the file's labels.

    Raises:
        ValueError: as for `read_network`; if `m` or `c` is given for a file that states it; or if the model
            is not valid, because some lineages could never merge.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "rates.csv")
        ...     _ = path.write_text("source,dest,rate\\nmain,isle,0.1\\nisle,main,0.002\\n")
        ...     model = jc.read_model(path, rates=True)
        >>> model.labels, np.asarray(model.rates).tolist()
        (('main', 'isle'), [[0.0, 0.002], [0.1, 0.0]])
    """
    return read_model_and_network(path, m, c, site_size, Options(**options))[0]


def read_model_and_network(
    path: str | Path, m: Any, c: Any, site_size: Any, options: Options
) -> tuple[Model, Network | None]:
    """`read_model`, and the network too unless the file gives the rates themselves."""
    if options.rates and m is not None:
        raise ValueError("With --rates the file gives every m_ij. Leave out --m.")
    with naming(path) as file:
        contents = read_contents(file, options)
        if isinstance(contents, Demography):
            if m is not None or c is not None:
                raise ValueError("A demes file gives every rate. Leave out --m and --c.")
            return _demes_model(contents, site_size, options, str(path)), None
        adjacency = assemble(contents, options, str(path))
    if options.rates:
        c = _per_site("c", c, adjacency, options)
        return Model.from_rates(adjacency.matrix, c, site_size, labels=adjacency.labels), None
    network = _network(adjacency)
    return network_model(network, m, c, site_size, options), network


def network_model(network: Network, m: Any, c: Any, site_size: Any, options: Options) -> Model:
    """`Model.from_network`, where m and c may also be None for 1, or the path of a table."""
    return Model.from_network(
        network, _per_site("m", m, network, options), _per_site("c", c, network, options), site_size
    )


def _network(adjacency: Adjacency) -> Network:
    return Network.from_adjacency(adjacency.matrix, adjacency.directed, labels=adjacency.labels)


def _per_site(name: str, value: Any, sites: Network | Adjacency, options: Options) -> Any:
    """The value of m or c: as given, 1 by default, or read from a table. `sheet` is for the network alone."""
    if isinstance(value, str | os.PathLike):
        return read_site_rates(Path(value), name, sites.labels, dataclasses.replace(options, sheet=None))
    return 1.0 if value is None else value


def _demes_model(demography: Demography, site_size: Any, options: Options, name: str) -> Model:
    """Rates are per generation, so scaling them by the site size keeps every time in generations."""
    if options.reverse or options.unweighted or options.directed is False or options.weight is not None:
        raise ValueError(
            "A demes file states its own rates and directions. Leave out the options that change links."
        )
    options.warn_unused("count", "relation", reason="a demes file states its own rates")
    size = non_negative("site_size", site_size)
    adjacency = Adjacency(csr_array(demography.rates), demography.labels, directed=True)
    if options.largest_component:
        adjacency = largest_component(adjacency)
    c = demography.c[np.isin(demography.labels, np.array(adjacency.labels))]
    log.info(
        f"Read {name}: {counted(len(c), 'deme')}, {counted(adjacency.matrix.nnz, 'migration rate')}; "
        "each dest copies from its source; c = 1 / (2 size), for diploids; times are in generations."
    )
    return Model.from_rates(adjacency.matrix * size, c * size, size, labels=adjacency.labels)
