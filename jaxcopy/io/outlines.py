"""The outline of a habitat: GeoJSON or WKT from a GIS, or a table of corners."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcopy.inference.outline import closed_rings
from jaxcopy.io.common.files import Refusal, counted, log, naming, parsing, quoted
from jaxcopy.io.common.json_text import is_json, parse_json
from jaxcopy.io.common.options import Options
from jaxcopy.io.detect import as_table, unpack
from jaxcopy.io.places import PlaceTable
from jaxcopy.io.tables.matrix.values import Grid
from jaxcopy.io.tables.rows import Row, Table

_WKT_START = re.compile(r"(?:MULTI)?POLYGON\s*Z?M?\s*\(", re.IGNORECASE)
_RING_WORDS = {
    "ring",
    "part",
    "piece",
    "group",
    "hole",
    "polygon",
    "poly",
    "island",
    "feature",
    "fid",
    "id",
    "l",
}
_LEAST_CORNERS = 3


class Outline(NamedTuple):
    shape: Any
    """Corners with shape (K, 2), or a geometry of shapely's, as `Habitat` takes them."""
    lonlat: bool
    """Whether the file says that they are longitudes and latitudes."""


def read_outline(path: Path, options: Options) -> Outline:
    with naming(path):
        contents = unpack(path, options)
        if isinstance(contents, str) and is_json(contents):
            return _geojson(parse_json(contents), path)
        if isinstance(contents, str) and _WKT_START.search(contents):
            return _wkt(contents, path)
        return _corners(as_table(contents), path, options)


def _geojson(data: Any, path: Path) -> Outline:
    import shapely.geometry

    def geometries(item: Any) -> list[Any]:
        if item["type"] == "Feature":
            return geometries(item["geometry"]) if item["geometry"] else []
        members = item.get("features", item.get("geometries"))
        return (
            [shapely.geometry.shape(item)] if members is None else [g for m in members for g in geometries(m)]
        )

    with parsing("GeoJSON"):
        shape = _polygons(geometries(data), path)
        system = str(data.get("crs") or "CRS84")
    # The standard allows only degrees, but a GIS may export a flat map without saying so.
    in_range = (np.abs(shape.bounds) <= (360, 90, 360, 90)).all()
    return Outline(shape, bool(in_range and re.search(r"CRS84|\b4(326|269|258)\b", system)))


def _wkt(text: str, path: Path) -> Outline:
    """Every polygon in the text, which may be a table with one in each row."""
    import shapely

    shapes, stop = [], 0
    while start := _WKT_START.search(text, stop):
        depth = 1
        for bracket in re.compile(r"[()]|\Z").finditer(text, start.end()):
            depth, stop = depth + (1 if bracket[0] == "(" else -1), bracket.end()
            if not depth:
                break
        with parsing("WKT"):
            shapes.append(shapely.from_wkt(text[start.start() : stop]))
    with parsing("WKT"):
        return Outline(_polygons(shapes, path), "SRID=4326" in text.upper())


def _polygons(shapes: list[Any], path: Path) -> Any:
    """All the areas among them. A line that ends where it starts bounds one."""
    import shapely

    parts = shapely.force_2d(shapely.get_parts(np.array(shapes, object)))
    areas = [shapely.Polygon(part.coords) if part.is_closed else part for part in parts]
    polygons = [area for area in areas if area.geom_type == "Polygon" and not area.is_empty]
    if not polygons:
        raise Refusal("There is no polygon. Export the habitat as an area, not as points or open lines.")
    if others := len(parts) - len(polygons):
        log.warning(f"Ignored {counted(others, 'point')} or open lines in {path}.")
    holes = sum(len(polygon.interiors) for polygon in polygons)
    log.info(f"Read {path}: {counted(len(polygons), 'polygon')}, with {counted(holes, 'hole')}.")
    return shapely.MultiPolygon(polygons)


def _is_gap(row: Row) -> bool:
    """R parts its rings with a row of NA, and GMT with a >."""
    return row[0].startswith(">") or all(cell.casefold() in ("na", "nan") for cell in row[-2:])


def _corners(contents: Table | Grid, path: Path, options: Options) -> Outline:
    """A ring ends where it returns to its first corner, or where a column such as `ring` changes."""
    if isinstance(contents, Table):
        contents = contents.select([not _is_gap(row) for row in contents.rows])
    table = PlaceTable.of(contents, path, (), options)
    places, columns = table.places(None), table.columns
    assert places.points is not None

    def starts(cells: list[str]) -> list[int]:
        return [k for k in range(1, len(cells)) if cells[k] != cells[k - 1]]

    def could_part_rings(breaks: list[int]) -> bool:
        return min(np.diff([0, *breaks, len(table)])) >= _LEAST_CORNERS

    changes = {k: found for k in table.others if could_part_rings(found := starts(columns.body.column(k)))}
    stated = sorted({start for k in columns.titled(_RING_WORDS) for start in changes.get(k, ())})
    rings = [ring for piece in np.split(places.points, stated) for ring in closed_rings(piece)]
    last_start, is_closed = len(table) - len(rings[-1]), (places.points[-1] == rings[-1][0]).all()
    doubts = {f"{quoted(columns.header[k] or k + 1)} changes": found for k, found in changes.items()}
    gaps = (np.flatnonzero(np.diff(columns.body.lines) > 1) + 1).tolist()
    doubts["the rows have a gap"] = gaps if could_part_rings(gaps) else []
    for doubt, breaks in doubts.items():
        for k in breaks:
            # A break inside a ring that closes later, or between two rings, leaves no doubt.
            if k not in stated and k > last_start and not is_closed:
                raise ValueError(
                    f"{columns.body.where(k)}, {doubt}. If a new ring starts there, end each ring by "
                    "repeating its first corner. If not, keep only the coordinates, without gaps."
                )
    if len(rings) == 1:
        return Outline(places.points, places.lonlat)
    log.info(f"Its corners form {len(rings)} rings. One that lies inside another is a hole.")
    return Outline(np.concatenate([[*ring, ring[0]] for ring in rings]), places.lonlat)
