"""Telling the formats apart, by their contents where they are marked and otherwise by the file's name."""

import re
from dataclasses import replace
from pathlib import Path

from jaxcopy.io.common.files import decode, format_suffix, open_archive, read_bytes, size_limit
from jaxcopy.io.common.json_text import is_json, parse_json
from jaxcopy.io.common.links import Links
from jaxcopy.io.common.options import Options
from jaxcopy.io.formats import gml, npy
from jaxcopy.io.formats.blocks import parse_blocks
from jaxcopy.io.formats.demes_yaml import Demography, parse_demes
from jaxcopy.io.formats.graphml_gexf import parse_xml
from jaxcopy.io.formats.matlab import is_matlab, read_matlab
from jaxcopy.io.formats.matrix_market import read_market
from jaxcopy.io.formats.node_link import parse_node_link
from jaxcopy.io.formats.pajek import parse_pajek
from jaxcopy.io.formats.ucinet_dl import is_dl, read_dl
from jaxcopy.io.tables.matrix.links import grid_links
from jaxcopy.io.tables.matrix.values import Grid
from jaxcopy.io.tables.rows import Table, parse_text, parse_workbook
from jaxcopy.io.tables.to_links import table_links

# Formats that users may well try. They are refused by name, so that none is misread as a table.
_UNREAD = (".dot", ".gv", ".gdf", ".pkl", ".pickle", ".gpickle", ".rds")
_NPY_MAGIC, _ZIP_MAGIC = b"\x93NUMPY", b"PK\x03\x04"  # Both .xlsx and .npz are zip archives.
_HEAD_CHARACTERS = 20_000  # A format shows itself this early, even below long comments.


def read_contents(path: Path, options: Options) -> Links | Demography:
    """What a file of any format says."""
    unpacked = unpack(path, options)
    contents = _parse(unpacked, format_suffix(path), options) if isinstance(unpacked, str) else unpacked
    if isinstance(contents, Table):
        return table_links(contents, path, options)
    if options.ends:
        raise ValueError("This file has no columns of sites to choose. Leave out --ends.")
    if options.layout != "adjacency":  # That is also the answer for a network in blocks.
        options.warn_unused("layout", reason="this file's format states its layout")
    if not isinstance(unpacked, str):
        options.warn_unused("relation", reason="an array holds one network")
    return grid_links(contents, options) if isinstance(contents, Grid) else contents


def read_table(path: Path, options: Options) -> Table | Grid:
    """A table of text or in a workbook, or a dense array."""
    return as_table(unpack(path, options))


def as_table(contents: str | Table | Grid | Links) -> Table | Grid:
    if isinstance(contents, Links):
        raise ValueError("A sparse matrix cannot tell a zero from a missing value. Save a dense one.")
    if isinstance(contents, str) and is_json(contents):
        raise ValueError("This is JSON, where a table is needed. Export it as CSV.")
    return parse_text(contents) if isinstance(contents, str) else contents


def unpack(path: Path, options: Options) -> str | Table | Grid | Links:
    """The contents of a binary format, or else the text."""
    if (suffix := format_suffix(path)) in _UNREAD:
        raise ValueError(f"{suffix} files are not read. Export an edge list, a matrix, GML or GraphML.")
    if suffix in (".shp", ".gpkg", ".kml", ".kmz"):
        raise ValueError(f"{suffix} files are not read. Export an outline as GeoJSON, and points as CSV.")
    data = read_bytes(path)
    if data.startswith(_NPY_MAGIC):
        options.warn_unused("sheet", reason="this file holds one array")
        return npy.array_grid(npy.parse_array(data))
    if is_matlab(data):
        return read_matlab(data, options, size_limit(path))
    if not data.startswith(_ZIP_MAGIC):
        options.warn_unused("sheet", reason="this file is text")
        return decode(data, options.encoding)
    archive = open_archive(data, size_limit(path))
    if "[Content_Types].xml" in archive.namelist():  # Every Office file has it.
        return parse_workbook(data, options.sheet)
    if npy.is_sparse(archive):
        options.warn_unused("sheet", reason="this file holds one array")
        return npy.sparse_links(archive, data, options)
    return npy.archive_grid(archive, options.sheet)


def _parse(text: str, suffix: str, options: Options) -> Table | Links | Demography:
    """Text in the first format that it shows the signs of. What shows none is a table."""
    head = text[:_HEAD_CHARACTERS]

    def has_line(pattern: str) -> bool:
        return bool(re.search(rf"^[ \t]*(?:{pattern})", head, re.IGNORECASE | re.MULTILINE))

    if has_line(r"version https://git-lfs"):
        raise ValueError("This is a Git LFS pointer, not the data. Fetch the file with git lfs pull.")
    if suffix == ".json" or is_json(text):
        data = parse_json(text)
        is_model = isinstance(data, dict) and "demes" in data
        return parse_demes(text) if is_model else parse_node_link(data).links(options)
    if is_dl(text):
        return read_dl(text, options)
    if has_line(r"%%?MatrixMarket"):
        return read_market(text, options)
    if suffix in (".graphml", ".gexf", ".xml") or has_line(r"<(\?xml|graphml|gexf|!doctype|html)\b"):
        return parse_xml(text).links(options)
    if suffix == ".gml" or has_line(r"graph\s*\["):
        return gml.parse_gml(text).links(options)
    if has_line(r"\*(vertices|arcs|edges)\b"):
        # The parser chooses the relation itself, so no attribute is left to choose by.
        return parse_pajek(text, options).links(replace(options, relation=None))
    if suffix in (".yaml", ".yml") or has_line(r"(demes|time_units):"):
        return parse_demes(text)
    if gml.is_dictionary_list(text):
        return gml.parse_dictionary_list(text).links(options)
    if graph := parse_blocks(text, suffix, options):
        return graph.links(options)
    return parse_text(text)
