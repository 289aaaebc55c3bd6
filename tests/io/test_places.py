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
