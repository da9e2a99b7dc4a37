import numpy as np
import pytest
from reading import read

from gpuinar.common.errors import DataError
from gpuinar.data.calendars.frames import split_terms

NAN = np.nan
LONG = """site;year;cases;people;drug
b;2001;1;80,5;none
a;2004;4;1.300;new
a;2001;2;1.200;none
a;2002;3;;
b;2002;;90;old
"""


def test_terms_follow_their_rows_and_are_never_the_counts():
    sites = read(LONG, group="site", exposure="people", covariates="drug")
    cases, people, others = split_terms(sites["a"])
    np.testing.assert_array_equal(cases, [2, 3, NAN, 4])
    np.testing.assert_array_equal(people, [1200, NAN, NAN, 1300])
    assert others["drug"].fillna("-").tolist() == ["none", "-", "-", "new"]
    assert split_terms(sites["b"])[1].tolist() == [80.5, 90]


def test_adding_up_strata_adds_their_exposure():
    content = "year,sex,cases,people\n2001,f,1,10.5\n2001,m,2,20\n2002,f,3,30\n2002,m,4,40\n"
    assert read(content, exposure="people", duplicates="sum").to_numpy().tolist() == [[3, 30.5], [7, 70]]


def test_three_decimals_are_a_fraction_in_a_term():
    assert read("n,x\n1,1.250\n2,2.125\n", covariates="x")["x"].tolist() == [1.25, 2.125]


def test_prices_are_not_categories():
    with pytest.raises(DataError, match=r"'\$0.5' in row 2"):
        read("n,x\n" + "".join(f"{n % 3},${n}.5\n" for n in range(12)), covariates="x")


@pytest.mark.parametrize("role", ["exposure", "covariates"])
def test_a_word_among_numbers_is_named(role):
    content = "n,x\n" + "".join(f"{n % 3},{n}.5\n" for n in range(12)) + "1,broken\n2,7\n"
    with pytest.raises(DataError, match="'broken' in row 14"):
        read(content, **{role: "x"})
    assert np.isnan(read(content, replace={"broken": None}, **{role: "x"})["x"][12])
