import networkx
import pytest

LINKS = {(1, 2): 3, (1, 3): 1, (1, 4): 2, (2, 3): 4, (3, 4): 5, (4, 5): 2}
BOTH_WAYS = LINKS | {(v, u): weight for (u, v), weight in LINKS.items()}
LGL = "# 1\n2 3\n3 1\n4 2\n# 2\n3 4\n# 3\n4 5\n# 4\n5 2\n# 5\n"
COUNTED = "1 3\n2 3\n3 1\n4 2\n2 1\n3 4\n3 1\n4 5\n4 1\n5 2\n5 0\n"


@pytest.mark.parametrize(("text", "name"), [(LGL, "a.lgl"), (COUNTED, "a.multiline_adjlist")])
def test_whole_weights_need_the_name_of_the_format_or_a_flag(text, name, saved, read):
    assert read(saved(text, name)) == read(saved(text), layout="adjacency") == BOTH_WAYS
    with pytest.raises(ValueError, match=r"--layout adjacency.*--layout edges"):
        read(saved(text))
    assert (1, 2) not in read(saved(text), layout="edges", directed=True)


@pytest.mark.parametrize("text", ["# a\nb 0.5\nc\n# b\nc 2\n", "a 2\nb 0,5\nc\nb 1\nc 2\n"])
def test_blocks_that_cannot_be_links_need_no_flag(text, saved, read):
    links = read(saved(text))
    assert {pair: w for pair, w in links.items() if pair[0] < pair[1]} == {
        ("a", "b"): 0.5,
        ("a", "c"): 1,
        ("b", "c"): 2,
    }


@pytest.mark.parametrize("delimiter", " ,\t")
@pytest.mark.parametrize("weighted", [True, False])
def test_what_networkx_writes_is_read_unless_it_is_cut(delimiter, weighted, tmp_path, saved, read):
    graph = networkx.karate_club_graph() if weighted else networkx.petersen_graph()
    networkx.write_multiline_adjlist(graph, path := tmp_path / "a.txt", delimiter=delimiter)
    assert read(path) == {(u, v): w for u, v, w in graph.to_directed().edges(data="weight", default=1)}
    with pytest.raises(ValueError, match="cut short"):
        read(saved("".join(path.read_text().splitlines(True)[:6])))


@pytest.mark.parametrize("top", ["# part1\n{}# part2\n{}", "# 1\n{}# 2\n{}"])
def test_comments_among_links_start_no_blocks(top, saved, read):
    assert set(read(saved(top.format("1 2\n1 3\n", "2 3\n")), directed=True)) == {(1, 2), (1, 3), (2, 3)}
