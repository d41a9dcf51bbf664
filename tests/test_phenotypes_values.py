"""What the cells of a column mean."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from gdcdist import GdcWarning, InputError, add_phenotypes

pytestmark = pytest.mark.filterwarnings("error::gdcdist.GdcWarning")


@pytest.fixture
def column(tmp_path):
    def read(cells, separator="\t", beside="1", **options):
        ids = [f"s{index}" for index in range(len(cells))]
        rows = [("IID", "y", "z"), *((i, c, beside) for i, c in zip(ids, cells, strict=True))]
        (tmp_path / "table.txt").write_text("\n".join(map(separator.join, rows)), "utf-8")
        ds = xr.Dataset({"sample_id": ("samples", ids)})
        return add_phenotypes(ds, tmp_path / "table.txt", **options).y.values

    return read


@pytest.mark.parametrize("code", ["NA", "NaN", ".", "#N/A", "", " ", "N/A", "NULL"])
def test_missing_codes(column, code):
    assert_array_equal(column(["1.5", code, "2"]), [1.5, np.nan, 2])
    assert column(["x", code, "y"]).tolist() == ["x", "", "y"]


def test_none_is_a_category_among_words(column):
    assert column(["None", "statin"]).tolist() == ["None", "statin"]
    assert_array_equal(column(["None", "3"]), [np.nan, 3])


def test_minus_nine_far_from_other_values(column):
    with pytest.warns(GdcWarning, match="2 in 'y'.*--minus-nine"):
        assert_array_equal(column(["-9", "-3.2", "-9.0"]), [np.nan, -3.2, np.nan])
    with pytest.warns(GdcWarning, match="1 in 'y'"):
        assert column(["A", "-9", "B"]).tolist() == ["A", "", "B"]
    assert_array_equal(column(["-9", "1"], minus_nine="value"), [-9, 1])


@pytest.mark.parametrize("near", ["-8.7", "-10"])
def test_minus_nine_near_other_values(column, near):
    cells = ["1", "-9", near]
    with pytest.raises(InputError, match=f"line 3, column 'y'.*{near}.*minus_nine.*--minus-nine"):
        column(cells)
    assert_array_equal(column(cells, minus_nine="missing"), [1, np.nan, float(near)])
    assert_array_equal(column(cells, minus_nine="value"), [1, -9, float(near)])


@pytest.mark.parametrize("others", [["1.5", "2.25", "3"], ["10", "20", "30"]])
@pytest.mark.parametrize("cell", ["<5", "12,5", "1,234", "high", "5 mg", "1.2.3", "#DIV/0!", "0x1"])
def test_stray_cell_among_numbers(column, others, cell):
    with pytest.raises(InputError, match=f"table.txt, line 4, column 'y': '{cell}'.*--categorical"):
        column([*others[:2], cell, others[2]])


@pytest.mark.parametrize(
    "cells",
    [
        ["<5", "<5", "<5", "7.5"],
        ["low", "low", "low", "7.5", "8.5"],
        ["12%", "15%", "3%"],
        ["70 kg", "81 kg"],
    ],
)
def test_measurements_never_become_categories(column, cells):
    with pytest.raises(InputError, match="line 2"):
        column(cells)
    assert column(cells, categorical=["y"]).tolist() == cells


def test_line_of_a_late_fault_after_skipped_lines(tmp_path):
    rows = [f"s{i},{i}.5" for i in range(3000)]
    (tmp_path / "t.csv").write_text("\n".join(["title", "IID,y", "", ",", *rows, "last,<5"]))
    with pytest.raises(InputError, match="line 3005"):
        add_phenotypes(xr.Dataset({"sample_id": ("samples", ["s1"])}), tmp_path / "t.csv")


def test_categories(column):
    for words in (["A", "B", "1", "A"], ["<40", "40-60", ">60"], ["1A", "2B"], ["15.01.2020"]):
        assert column(words).tolist() == words
    assert column(["1", "2.0", "NA", "2"], categorical="y").tolist() == ["1", "2", "", "2"]
    assert column(["1.1", "1.10"], categorical="y").tolist() == ["1.1", "1.10"]


@pytest.mark.parametrize("twin", ["LUGO", "Lugo.", "\uff2cugo"])
def test_categories_that_look_alike(column, twin):
    with pytest.warns(GdcWarning, match=f"'Lugo' and '{twin}'"):
        assert column(["Lugo", twin]).tolist() == ["Lugo", twin]


def test_decimal_mark_in_doubt(column):
    for separator in "\t;":
        with pytest.raises(InputError, match=r"'1,234'.*--decimal"):
            column(["1,234", "2,500"], separator)
    assert_array_equal(column(["1,234", "2,500"], decimal=","), [1.234, 2.5])
    assert_array_equal(column(["1,234", "2,500"], decimal="."), [1234, 2500])
    with pytest.raises(InputError, match=r"'1\.234'.*--decimal"):
        column(["1.234", "980"], ";", beside="0,5")


def test_decimal_mark_shown_by_the_table(column):
    assert_array_equal(column(["1,234", "2,500"], ";", beside="0,5"), [1.234, 2.5])
    assert_array_equal(column(["12,5", "3", "4"], ";"), [12.5, 3, 4])
    assert_array_equal(column(["1.234,5", "2.000", "0,5"], ";"), [1234.5, 2000, 0.5])
    assert_array_equal(column(["1,234.5", "2,000", "0.5"]), [1234.5, 2000, 0.5])
    assert_array_equal(column(["1 234,5", "0,5"], ";"), [1234.5, 0.5])


def test_fault_in_an_unused_column(column):
    assert_array_equal(column(["1", "2"], beside="5 mg", columns=["y"]), [1, 2])


@pytest.mark.parametrize("option", ["columns", "categorical", "id_column"])
def test_misspelt_column(option):
    frame = pd.DataFrame({"IID": ["a"], "height": [1], "weight": [2]})
    with pytest.raises(InputError, match=r"no column 'hieght'.*Did you mean 'height'"):
        add_phenotypes(xr.Dataset({"sample_id": ("samples", ["a"])}), frame, **{option: "hieght"})


def test_types_of_a_frame():
    frame = pd.DataFrame(
        {
            "IID": ["a", "b"],
            "flag": pd.array([True, None]),
            "code": pd.Categorical([3, 4]),
            "batch": [1.0, np.nan],
            "mixed": [1.5, "NA"],
        }
    )
    ds = xr.Dataset({"sample_id": ("samples", ["a", "b"])})
    ds = add_phenotypes(ds, frame, categorical="batch")
    assert_array_equal(ds.flag, [1, np.nan])
    assert_array_equal(ds.mixed, [1.5, np.nan])
    assert (ds.code.values.tolist(), ds.batch.values.tolist()) == (["3", "4"], ["1", ""])
