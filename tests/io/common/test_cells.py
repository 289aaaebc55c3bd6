import pytest


@pytest.mark.parametrize("separator", "\t ,|;")
@pytest.mark.parametrize("text", ["from to weight\na b 1.234\nb a 987\n", "site a b\na 0 1.234\nb 987 0\n"])
def test_a_point_that_may_part_thousands_is_reported(text, separator, saved, read, caplog):
    path = saved(text.replace(" ", separator))
    assert read(path, decimal="comma")["a", "b"] == 1234
    assert read(path, decimal="point")["a", "b"] == 1.234
    assert "--decimal" not in caplog.text
    assert read(path)["a", "b"] == 1.234
    assert "--decimal comma" in caplog.text


@pytest.mark.parametrize("others", [(2.5, 987), (0.125, 987), (1500, 987), (2, 12), (5.678, "987.000")])
def test_ordinary_decimals_pass_without_a_word(others, saved, read, caplog):
    assert read(saved("from to weight\na b 1.234\nb c {}\nc a {}\n".format(*others)))["a", "b"] == 1.234
    assert "--decimal" not in caplog.text
