import pytest

GEPHI = "Source,Target,Type,Weight\nA,B,Undirected,1\nB,C,Directed,1\nC,B,Directed,2\n"
PAJEK = "*Vertices 3\n1 A\n2 B\n3 C\n*Edges\n1 2 1\n*Arcs\n2 3 1\n3 2 2\n"
GRAPHML = """<graphml><key id="w" for="edge" attr.name="weight"/><graph edgedefault="directed">
<node id="A"/><node id="B"/><node id="C"/>
<edge source="A" target="B" directed="false"><data key="w">1</data></edge>
<edge source="B" target="C"><data key="w">1</data></edge>
<edge source="C" target="B"><data key="w">2</data></edge></graph></graphml>"""


@pytest.mark.parametrize("text", [GEPHI, PAJEK, GRAPHML], ids=["gephi", "pajek", "graphml"])
@pytest.mark.parametrize(
    ("options", "forth", "back"),
    [
        ({}, 1, 2),
        ({"directed": False}, 3, 3),
        ({"directed": False, "count": True}, 2, 2),
        ({"directed": False, "unweighted": True}, 1, 1),
    ],
)
def test_an_undirected_link_among_directed_ones_counts_once(text, options, forth, back, saved, read):
    assert read(saved(text), **options) == {("A", "B"): 1, ("B", "A"): 1, ("B", "C"): forth, ("C", "B"): back}


@pytest.mark.parametrize(
    ("row", "directed", "forth", "back"),
    [
        ("B,A,Directed,4", None, 1, 5),
        ("B,A,Directed,4", False, 5, 5),
        ("B,A,Undirected,1", None, 1, 1),
        ("B,A,Undirected,1", False, 1, 1),
    ],
)
def test_each_kind_of_link_is_merged_by_itself(row, directed, forth, back, saved, read):
    links = read(saved(GEPHI + row), directed=directed)
    assert (links["A", "B"], links["B", "A"]) == (forth, back)
