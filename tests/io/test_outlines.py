import json

import numpy as np
import pytest
import shapely

from jaxcopy.inference.outline import outline_region, parts
from jaxcopy.io.common.options import Options
from jaxcopy.io.outlines import read_outline

SHELL, HOLE, ISLAND = (shapely.box(*box) for box in ([0, 0, 9, 9], [3, 3, 5, 5], [20, 0, 22, 3]))
POLYGONS = [SHELL.difference(HOLE), ISLAND]
WHOLE = shapely.MultiPolygon(POLYGONS)


def features(*shapes, **members):
    geometries = [shape and shapely.geometry.mapping(shape) for shape in shapes]
    found = [{"type": "Feature", "properties": {}, "geometry": geometry} for geometry in geometries]
    return json.dumps({"type": "FeatureCollection", "features": found, **members})


def table(header="", row="{x} {y}", between="", closed=False):
    rings = [shape.exterior.coords[: 4 + closed] for shape in (SHELL, HOLE, ISLAND)]
    blocks = ("".join(row.format(x=x, y=y, k=k) + "\n" for x, y in ring) for k, ring in enumerate(rings))
    return header + between.join(blocks)


SPELLINGS = {
    "geometry": shapely.to_geojson(WHOLE),
    "features": features(*POLYGONS, None, shapely.Point(1, 1), shapely.box(1, 1, 2, 2)),
    "heights": features(shapely.force_3d(WHOLE, 100)).encode("utf-16"),
    "lines": features(POLYGONS[0], shapely.LineString(ISLAND.exterior.coords)),
    "WKT": WHOLE.wkt,
    "EWKT": "SRID=4326;" + shapely.GeometryCollection(POLYGONS).wkt.lower().replace(", ", ",\r\n"),
    "WKT in a table": "WKT,name\n" + "".join(f'"{shape.wkt}",a (b)\n' for shape in POLYGONS),
    "closed rings": table(closed=True),
    "GMT": ">\n" + table(between="> next\n", closed=True),
    "R's maps": table("x y\n", between="NA NA\n", closed=True),
    "a column of rings": table("long,lat,group\n", "{x},{y},{k}"),
    "sf": table("X,Y,L1\n", "{x},{y},{k}"),
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_each_spelling_gives_the_same_area(text, saved):
    assert outline_region(parts(read_outline(saved(text), Options()).shape), np.asarray).equals(WHOLE)


@pytest.mark.parametrize(
    ("text", "lonlat"),
    [
        (features(SHELL), True),
        (features(SHELL, crs={"properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}), False),
        (features(shapely.box(0, 0, 5e5, 5e6)), False),
        (SHELL.wkt, False),
    ],
)
def test_geojson_is_in_degrees_unless_it_shows_otherwise(text, lonlat, saved):
    assert read_outline(saved(text), Options()).lonlat == lonlat


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(between="\n"), "line 6, the rows have a gap"),
        (table(between="NA NA\n"), "line 6, the rows have a gap"),
        (table("x,y,coast\n", "{x},{y},c{k}"), "line 6, 'coast' changes"),
        (features(shapely.Point(1, 1)), "no polygon"),
        (WHOLE.wkt[:-9], "not a valid WKT"),
        ('{"type": "Polygon"}', "not a valid GeoJSON"),
    ],
)
def test_a_doubtful_outline_is_refused(text, message, saved):
    with pytest.raises(ValueError, match=message):
        read_outline(saved(text), Options())
