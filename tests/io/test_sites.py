import numpy as np
import pytest

import jaxcopy as jc
from jaxcopy.io.sites import read_observed, read_site_rates

SITES = ("a", "NA", "c")
nan = np.nan


@pytest.mark.parametrize(
    "text",
    [
        "site,c\nc,inf\na,0.5\nNA,2\n",
        "c inf\na 0.5\nNA 2\n",
        "Rates by site\n\n C ;Name;m\ninf;c;1\n0,5;a;1\n2;NA;1\n",
        "deme,rate,remark\nc,Inf,x\na,0.5,y\nNA,2\nelsewhere,7\n",
    ],
)
def test_site_rates_are_matched_by_label(text, saved):
    np.testing.assert_array_equal(read_site_rates(saved(text), "c", SITES), [0.5, 2, np.inf])


def test_one_table_gives_both_m_and_c_of_numbered_sites(saved):
    table = saved("m,c,site\n1,3,3.0\n2,1,1.0\n3,2,2.0\n", "sites.csv")
    model = jc.read_model(saved("1 2\n2 3\n3 1\n"), m=table, c=str(table))
    np.testing.assert_allclose(model.rates.sum(axis=1), [2, 3, 1])
    np.testing.assert_array_equal(model.c, [1, 2, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,1\nc,1\n", "no c for 1 site: 'NA'"),
        ("a,1\nNA,1\nc,1\na,2\n", "'a' comes more than once"),
        ("a,1\nNA,high\nc,1\n", "line 2, 'high'"),
        ("site,c\na,high\nNA,1\nc,1\n", "line 2, 'high'"),
        ("a,1\nNA,-1\nc,1\n", "line 2, c is -1"),
        ("a,1\nNA,1,5\nc,1\n", "line 2, there are 3 cells"),
        ("site,x,y\na,1,2\nNA,1,2\nc,1,2\n", "2 columns could hold c"),
        ("site,m\na,1\nNA,1\nc,1\n", "0 columns could hold c"),
        ("1\n2\n3\n", "label and a number"),
    ],
)
def test_a_bad_table_of_sites_says_what_is_wrong(text, message, saved):
    with pytest.raises(ValueError, match=message):
        read_site_rates(saved(text), "c", SITES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",c,a\na,2,1\nc,,-3\n", [[1, nan, 2], [nan, nan, nan], [-3, nan, nan]]),
        (",a,NA\nNA,4,NA\nc,5,6\n", [[nan, nan, nan], [4, nan, nan], [5, 6, nan]]),
        (",a,NA,c\na,,1,2\nNA,,,3\nc,,,\n", [[nan, 1, 2], [nan, nan, 3], [nan, nan, nan]]),
        (",a,NA,c\na,NA,NA,NA\nNA,NA,1,2\nc,NA,2,3\n", [[nan, nan, nan], [nan, 1, 2], [nan, 2, 3]]),
        ("1 2 3\n4 nan 6\n7 8 9\n", [[1, 2, 3], [4, nan, 6], [7, 8, 9]]),
    ],
)
def test_observations_may_leave_out_sites_and_cells(text, expected, saved):
    np.testing.assert_array_equal(read_observed(saved(text), SITES), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,z\na,1,2\nz,2,1\n", "no site 'z'"),
        (",a,c\n,-,-\na,1,2\nc,2,1\n", "A row or column has no label"),
        ("site,a,b,c\n,1.5,2.5,3.5\n,2.5,1.5,3.5\n,3.5,3.5,1.5\n", "A row or column has no label"),
        ("1 2\n2 1\n", "2 rows and no labels, for 3 sites"),
        (",a,c\na,1,inf\nc,2,1\n", "line 2, in column 'c', the value is infinite"),
    ],
)
def test_bad_observations_say_what_is_wrong(text, message, saved):
    with pytest.raises(ValueError, match=message):
        read_observed(saved(text), SITES)


@pytest.mark.parametrize("title", ["size", "N", "Ne", "N_e", "deme size", "pop_size", "popsize"])
def test_population_sizes_are_not_taken_for_c(tmp_path, title):
    (path := tmp_path / "sizes.csv").write_text(f"deme,{title}\na,100\nb,200\n")
    with pytest.raises(ValueError, match=r"population sizes.*1 / \(2 n\).*call it c"):
        read_site_rates(path, "c", "ab")
    path.write_text("deme,c\na,100\nb,200\n")
    assert read_site_rates(path, "c", "ab").tolist() == [100, 200]
