import pytest

BOTH_WAYS = {("a", "b"): 1, ("b", "a"): 1, ("b", "c"): 2, ("c", "b"): 2}
ONE_WAY = {("a", "b"): 1, ("b", "c"): 2}
TWO = (
    "DL\nN=2 NM=2\nROW LABELS:\na\nb\nCOLUMN LABELS:\na\nb\n"
    "LEVEL LABELS:\nlikes\nowes\nDATA:\n0 1\n0 0\n0 0\n5 0\n"
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("dl n=3\nlabels:\na,b,c\ndata:\n0 1 0 0 0\n2 0 0 0\n", ONE_WAY),
        ("dl n = 3, diagonal = absent\nlabels: a b c\ndata:\n1 0\n0 2\n0 0\n", ONE_WAY),
        ("dl n=3 labels embedded\ndata:\nc b a\nb 2 0 0\na 0 1 0\nc 0 0 0\n", ONE_WAY),
        ("dl nr=3 nc=3\nrow labels:\na b c\ncol labels:\nc b a\ndata:\n0 1 0\n2 0 0\n0 0 0\n", ONE_WAY),
        ("dl n=3 format=lowerhalf\nlabels:\na b c\ndata:\n0\n1 0\n0 2 0\n", BOTH_WAYS),
        ("dl n=3 format=uh diagonal absent\nlabels:\na b c\ndata:\n1 0\n2\n", BOTH_WAYS),
        ('dl n=3\nlabels:\n"a","b","c"\nformat = edgelist1\ndata:\n1 2\n2 3 2\n', ONE_WAY),
        ("dl n=3 format=el1\nlabels embedded:\ndata:\na b\nB c 2\n", ONE_WAY),
    ],
)
def test_each_layout(text, expected, saved, read):
    assert read(saved(text, "a.dl")) == expected


def test_several_matrices_are_kept_apart(saved, read):
    with pytest.raises(ValueError, match=r"--relation likes.*--relation owes"):
        read(saved(TWO))
    assert read(saved(TWO), relation="owes") == {("b", "a"): 5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TWO[:-4], "calls for 8 cells, but there are 6"),
        ("dl nr=2 nc=3\ndata:\n0 1 0\n1 0 0\n", "square"),
        ("dl n=2 format=edgelist2\ndata:\n1 2\n", "'edgelist2' is not read"),
        ("dl n=2 format=edgelist1\ndata:\n1 3\n", "line 3, '3' is not among the 2 sites"),
        ("dl n=2\ndata:\n0 x\n1 0\n", "line 3, 'x' is not a number"),
        (f"dl n={10**12} format=edgelist1\ndata:\n1 2\n", "claims"),
    ],
)
def test_a_bad_file_says_what_is_wrong(text, message, saved, read):
    with pytest.raises(ValueError, match=message):
        read(saved(text))


def test_the_rows_of_an_edge_list_can_be_counted(saved, read, caplog):
    path = saved("dl n=3 format=el1\nlabels embedded:\ndata:\na b 5\na b 7\nb c 9\nc\n")
    assert read(path, count=True) == {("a", "b"): 2, ("b", "c"): 1}
    assert read(path, weight=3) == {("a", "b"): 12, ("b", "c"): 9}
    assert "no effect" not in caplog.text
    assert read(path, weight="calls") == read(path)
    assert "--weight has no effect" in caplog.text
