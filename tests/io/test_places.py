import numpy as np
import openpyxl
import pytest

import jaxcopy as jc

NAMES = ["a", "b", "c"]


@pytest.mark.parametrize(
    ("text", "names", "lonlat"),
    [
        ("1.5 2\n3 4\n1.5 2\n", None, False),
        ("V1,V2\n1.5,2\n3,4\n1.5,2\n", None, False),
        ("a 1.5 2\nb 3 4\nc 1.5 2\n", NAMES, False),
        ("f1 a 1.5 2\nf2 b 3 4\nf3 c 1.5 2\n", NAMES, False),
        ("7 1.5 2\n8 3 4\n9 1.5 2\n", ["7", "8", "9"], False),
        ("# lat lon\n2 1.5\n4 3\n2 1.5\n", None, True),
        ("Trip of 2020\n\nLatitude;Longitude;Sample ID;Age\n2;1,5;a;1\n4;3;b;2\n2;1,5;c;3\n", NAMES, True),
        ("decimalLongitude,decimalLatitude,pop\n1.5,2,n\n3,4,s\n1.5,2,n\n", None, True),
        ('"","who","x","y"\n"1","a",1.5,2\n"2","b",3,4\n"3","c",1.5,2\n', NAMES, False),
        ("x y\na 1.5 2\nb 3 4\nc 1.5 2\n", NAMES, False),
        ("FID IID x y\nf 1 1.5 2\ng 1 3 4\ng 2 1.5 2\n", ["f_1", "g_1", "g_2"], False),
    ],
)
def test_coordinates_come_with_x_first(text, names, lonlat, saved):
    places = jc.read_places(saved(text))
    assert (places.names, places.lonlat, places.sites) == (names, lonlat, None)
    assert places.points.tolist() == [[1.5, 2], [3, 4], [1.5, 2]]


@pytest.mark.parametrize(
    ("text", "sites", "names"),
    [
        ("n\ns\nn\n", "ns", None),
        ("site\nn\ns\nn\n", "ns", None),
        ("a\tn\nb\ts\nc\tn\n", "ns", NAMES),
        ("f a n\nf b s\nf c n\n", "ns", NAMES),
        ("pop,id,x,y\nn,a,0,0\ns,b,1,1\nn,c,2,2\n", "ns", NAMES),
        ("site,sample\n1,2\n2,1\n1,3\n", [1, 2, 3], ["2", "1", "3"]),
    ],
)
def test_rows_may_name_their_sites(text, sites, names, saved):
    places = jc.read_places(saved(text), list(sites))
    assert (places.names, places.sites) == (names, [sites[0], sites[1], sites[0]])


@pytest.mark.parametrize(
    ("text", "sites", "message"),
    [
        ("1 1\n2 2\n3 1\n", [1, 2], "coordinates, or a sample and its site"),
        ("0.5 1 2\n0.5 3 4\n", [], "3 columns of numbers"),
        ("a n\nb z\nc s\n", ["n", "s"], "no site 'z'"),
        ("x,y\n1,2\n3,NA\n4,5\n", [], "line 3, 'NA'"),
        ("x,y\n1,2\n3,nan\n4,5\n", [], "line 3, a coordinate is nan"),
        ("a 1 2\nb 1 2\nc 1 2\na 3 4\n", [], "'a' comes more than once"),
        ("sample,site\na,N\nb,n\nc,s\n", ["n", "s"], "no site 'N'"),
        ("lat,lon\ndegrees,degrees\n1,2\n3,4\n", [], "line 2, 'degrees'"),
        ('{"type": "Point",\n"coordinates": [1,2]}', [], "This is JSON"),
        ("NA NA\n1 2\n3 4\n", [], "line 1, 'NA'"),
    ],
)
def test_doubtful_places_are_refused(text, sites, message, saved):
    with pytest.raises(ValueError, match=message):
        jc.read_places(saved(text), sites)


@pytest.mark.parametrize("separator", " \t,;")
@pytest.mark.parametrize(
    "top",
    [
        "% lat lon",
        "// lat, lon",
        "# lat;lon",
        "#lat|lon",
        "## Columns: lat lon",
        "# lat (deg) lon (deg)",
        "# lat lon\n# -------",
        "Wolves\n# lat lon",
    ],
)
def test_a_header_in_any_comment_orders_the_coordinates(top, separator, saved):
    places = jc.read_places(saved(top + "\n" + "2 1.5\n4 3\n6 5\n".replace(" ", separator)))
    assert places.lonlat and places.points.tolist() == [[1.5, 2], [3, 4], [5, 6]]


def test_a_workbook_may_have_a_commented_header(tmp_path):
    book = openpyxl.Workbook()
    for row in ["# lat", "lon"], [2, 1.5], [4, 3]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert jc.read_places(tmp_path / "a.xlsx").points.tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize(
    "top", ["# given as lat/lon pairs", "latitud longitud", "lat lg", "% first y then x"]
)
def test_a_hint_that_latitude_comes_first_is_a_question(top, saved):
    with pytest.raises(ValueError, match="latitude or y comes first"):
        jc.read_places(saved(top + "\n2 1.5\n4 3\n"))


@pytest.mark.parametrize("top", ["% my sample", "# given as lon/lat pairs", "# projected from lat and lon"])
def test_other_comments_leave_x_first(top, saved):
    assert jc.read_places(saved(top + "\n200 1.5\n400 3\n")).points.tolist() == [[200, 1.5], [400, 3]]


# Three places on both sides of the equator and of Greenwich. Each case is a header and a template for a row.
GLOBE = [(-17.65, 50.7625), (3.5, -0.5), (-0.25, -44.6)]
SPELLINGS = [
    ("id,lat,NS,lon,EW", "{id},{Y},{ns},{X},{ew}"),
    ("id,lat,lon,lon_dir,lat_dir", "{id},{Y},{X},{ew},{ns}"),
    ("id,lat,N/S,lon,E/W", "{id},{y},{ns},{x},{ew}"),
    ("id,Latitude,,Longitude,", "{id},{Y},{south},{X},{west}"),
    ("id,LATDEC,LONDEC", "{id},{y},{x}"),
    ("id,declat,declong", "{id},{y},{x}"),
    ("id,°N,°E", "{id},{y},{x}"),
    ("id,Collector's latitude (N/S),Longitude (E/W)", "{id},{y},{x}"),
    ("id,lat,lon", "{id},{Y}°{ns},{X}° {ew}"),
    ("id,lat,lon", "{id},{ns}{Y}Â°,{ew} {X}º"),
    ("id;lat;lon", "{id};{Y} {south};{x}"),
    ("id,lat,lon", "{id},{Yd}°{Ym}'{Ys}\"{ns},{Xd}°{Xm}\u2032{Xs}\u2033{ew}"),
    ("id,lat,lon", "{id},{Yd}d{Ym}m{Ys}s {ns},{Xd}:{Xm}:{Xs}{ew}"),
    ("id,lat (deg min sec),lon (DMS)", "{id},{sy}{Yd} {Ym} {Ys},{sx}{Xd} {Xm} {Xs}"),
    ("id,lat,min,sec,lon,min,sec", "{id},{sy}{Yd},{Ym},{Ys},{sx}{Xd},{Xm},{Xs}"),
    ("id,LatD,LatM,LatS,LatH,LonD,LonM,LonS,LonH", "{id},{Yd},{Ym},{Ys},{ns},{Xd},{Xm},{Xs},{ew}"),
    ("id,lat_deg,lon_deg,lat_min,lon_min,lat_sec,lon_sec", "{id},{sy}{Yd},{sx}{Xd},{Ym},{Xm},{Ys},{Xs}"),
    ("id,lat,NS,lon,EW", "{id},{Y:E},{ns},{X:E},{ew}"),
    ("id,lat,lon,", "{id},{y},{x},12"),
    ("id,lat,lon,m,n", "{id},{y},{x},12,5"),
    ("", "{id} {Y} {ns} {X} {ew}"),
    ("", "{id} {ew} {X} {ns} {Y}"),
    ("", "{id},{Y}{ns},{X}{ew}"),
]


@pytest.mark.parametrize(("header", "row"), SPELLINGS)
def test_each_spelling_of_degrees_gives_the_same_places(header, row, saved):
    lines = [header]
    for name, (x, y) in zip(NAMES, GLOBE, strict=True):
        cells = {"ns": "NS"[y < 0], "ew": "EW"[x < 0], "sx": "-" * (x < 0), "sy": "-" * (y < 0)}
        cells |= {"south": ["North", "South"][y < 0], "west": ["east", "west"][x < 0]}
        for key, value in ("X", abs(x)), ("Y", abs(y)):
            minutes, seconds = divmod(round(value * 3600), 60)
            cells |= {key: value, f"{key}d": minutes // 60, f"{key}m": minutes % 60, f"{key}s": seconds}
        lines.append(row.format(id=name, x=x, y=y, **cells))
    places = jc.read_places(saved("\n".join(lines)))
    assert places.lonlat and places.names == NAMES
    np.testing.assert_allclose(places.points, GLOBE, rtol=1e-14)


@pytest.mark.parametrize(
    ("header", "first"),
    [
        ("N,E", [1.5, 2.5]),
        ("ycoord,xcoord", [1.5, 2.5]),
        ("UTMN,UTME", [1.5, 2.5]),
        ("Northing (m),Easting (m)", [1.5, 2.5]),
        ("N,W", [-1.5, 2.5]),
        ("Lat S,Long W", [-1.5, -2.5]),
        ("LATITUDE°SOUTH,LONGITUDE°EAST", [1.5, -2.5]),
        ("Latitude (Â°N),Longitude (Â°W)", [-1.5, 2.5]),
        ("Latitude...N.,Longitude...W.", [-1.5, 2.5]),
        ("coord1,coord2", [2.5, 1.5]),
        ("# Study area", [2.5, 1.5]),
    ],
)
def test_a_header_gives_the_order_and_the_signs(header, first, saved):
    rows = "\n2.5,1.5\n4,3\n".replace(",", " " if "#" in header else ",")
    assert jc.read_places(saved(header + rows)).points[0].tolist() == first


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("широта,долгота\n2,1.5\n4,3", "latitude or y comes first"),
        ("CAPLAT,CAPLON\n2,1.5\n4,3", "latitude or y comes first"),
        ("lat,Longitude (°O)\n2,1.5\n4,3", "may change the sign"),
        ("lat,Longitude (°V)\n2,1.5\n4,3", "may change the sign"),
        ("Latitude sud,lon\n2,1.5\n4,3", "may change the sign"),
        ("lat,lon (negative is west)\n2,1.5\n4,3", "may change the sign"),
        ("Longitudes are in degrees west\nlat,lon\n2,1.5\n4,3", "may change the sign"),
        ("lat,lon (°W)\n2,-1.5\n4,3", "line 2, -1.5 W could mean E or W"),
        ("lat,lon\n2,-1.5E\n4,3E", "line 2, -1.5 E could mean"),
        ("lat,lon,EW\n2,1.5,W\n4,3,", "line 3, 3 has no E or W"),
        ("lat,lon\n2E,1.5N\n4E,3N", "N stands where E or W belongs"),
        ("lat,lon,EW\n2,1.5,O\n4,3,W", "'EW' may hold the side"),
        ("lat,lon,side\n2,1.5,W\n4,3,E", "'side' may hold the side"),
        ("lat,lon,sign\n2,1.5,-\n4,3,+", "'sign' may hold the side"),
        ("lat,lon,is_west\n2,1.5,TRUE\n4,3,FALSE", "'is_west' may hold the side"),
        ("LATS,LONGW\n2,1.5\n4,3", "'LATS' may change the sign"),
        ("lat,lon\n2?30'N,1?15'W\n4°N,3°E", "line 2, .* is no coordinate"),
        ("lat,lon,EW\n2,1.5,\n4,3,", "'EW' may hold the side"),
        ("2 1.5 W\n4 3 W", "side of either"),
        ("lat (rad),lon (rad)\n0.2,1.5\n0.4,0.3", "may not be decimal degrees"),
        ("lat (DD.MM),lon (DD.MM)\n2.30,1.15\n4.10,3.59", "may not be decimal degrees"),
        ("lat,,lon,,id\n2,30,1,15,a\n4,10,3,59,b", "'column 2' may hold minutes"),
        ("id,lat,,lon,\na,2,30,1,15\nb,4,10,3,59", "'column 3' may hold minutes"),
        ("a 2° 30' 1° 15'\nb 4° 10' 3° 59'", "may hold minutes"),
        ("lat,min,lon,min\n2,30,1,15\n4,75,3,59", "line 3, '4 75' is no coordinate"),
        ("lat,min,lon\n2,30,1\n4,15,3", "Several columns"),
        ("easting,northing,zone\n2,1.5,32U\n4,3,33U", "'zone' puts the rows on several maps"),
        ("x (km),y (m)\n2,1.5\n4,3", "another unit"),
    ],
)
def test_what_could_change_a_place_is_asked_about(text, message, saved):
    with pytest.raises(ValueError, match=message):
        jc.read_places(saved(text))
