import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from timeloom import TimeloomError, TimeloomWarning, read_series


def table(cells, delimiter=","):
    return f"t{delimiter}y\n" + "".join(f'{step}{delimiter}"{cell}"\n' for step, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (["1,234", "987", "12,000"], ",", [1234, 987, 12000]),
        (["1,234", "2,500", "3,125"], ";", [1.234, 2.5, 3.125]),
        (["1.234", "2.500", "3.125"], ",", [1.234, 2.5, 3.125]),
        (["1,234", "0,5", "3"], ",", [1.234, 0.5, 3]),
        (["1.234", "1.234.567", "12"], ";", [1234, 1234567, 12]),
        (["1 234,5", "1\u202f000", "−3"], ";", [1234.5, 1000, -3]),
        (["1'234.5", "CHF 12", "5-"], ";", [1234.5, 12, -5]),
        (["12,34,567", "1,000", "1"], ",", [1234567, 1000, 1]),
        (["-$5", "$-6", "$ (7.5)"], ",", [-5, -6, -7.5]),
        (["5,5 €", "1.200,00 €", "-3 €"], ";", [5.5, 1200, -3]),
        (["1,5E+3", "2e-1", "３"], ";", [1500, 0.2, 3]),
        (["NA", "#DIV/0!", "-", "", "4"], ",", [np.nan] * 4 + [4]),
    ],
)
def test_spellings(read, cells, delimiter, expected):
    assert_array_equal(read(table(cells, delimiter)).items[0].values[0], expected)


@pytest.mark.parametrize(
    ("cells", "delimiter", "with_point", "with_comma"),
    [
        (["1.234", "2.500"], ";", [1.234, 2.5], [1234, 2500]),
        (["1,234", "2,500"], "\t", [1234, 2500], [1.234, 2.5]),
        (["987", "1.230"], ",", [987, 1.23], [987, 1230]),
    ],
)
def test_an_ambiguous_mark_needs_the_flag(read, cells, delimiter, with_point, with_comma):
    with pytest.raises(TimeloomError, match=r"decimals or thousands.*--decimal"):
        read(table(cells, delimiter))
    assert_array_equal(read(table(cells, delimiter), decimal=".").items[0].values[0], with_point)
    assert_array_equal(read(table(cells, delimiter), decimal=",").items[0].values[0], with_comma)


def test_one_column_settles_the_mark_for_another(read):
    assert_array_equal(read("a;b\n1.234;0,5\n2.500;1,5\n").items[0].values[0], [1234, 2500])
    assert_array_equal(read("a;b\n1.234;0.5\n2.500;1.5\n").items[0].values[0], [1.234, 2.5])


def test_a_single_column_with_decimal_commas(read):
    assert_array_equal(read("y\n1,5\n2,25\n3\n").items[0].values, [[1.5, 2.25, 3]])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "broken", "4"], 'row 4 of column "y" holds "broken".*--missing'),
        (["1.5", "2,5", "3.5"], 'row 3 of column "y" holds "2,5"'),
        (["$1", "€2", "$3"], "mixes"),
        (["50%", "0.5", "20%"], "mixes percentages"),
    ],
)
def test_a_doubtful_cell_is_named(read, cells, message):
    with pytest.raises(TimeloomError, match=message):
        read(table(cells))


def test_markers_of_missing_values(read):
    cells = ["1", "broken", "-999.0", "4"]
    assert_array_equal(
        read(table(cells), missing=["broken", -999]).items[0].values[0], [1, np.nan, np.nan, 4]
    )
    with pytest.warns(TimeloomWarning, match="infinite"):
        assert_array_equal(read(table(["1", "-inf", "3"])).items[0].values[0], [1, np.nan, 3])


def test_any_float_is_read_to_the_last_bit(read):
    @given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=20))
    def check(numbers):
        assert read(table(map(repr, numbers)), placeholders="keep").items[0].values[0].tolist() == numbers
        commas = [repr(number).replace(".", ",") for number in numbers]
        assert read(table(commas, ";"), placeholders="keep").items[0].values[0].tolist() == numbers

    check()


@pytest.mark.parametrize(
    "placeholder",
    [
        "-9999",
        "-99.99",
        "-99.98999786",
        "999999",
        "999.9",
        "-32768",
        "9.97e36",
        "9.969209968386869e36",
        "-1e34",
    ],
)
def test_a_placeholder_in_a_file_is_missing_unless_it_is_kept(read, placeholder):
    text = table(["-25.5", placeholder, "30", "12", placeholder, "4"])
    with pytest.warns(TimeloomWarning, match=r'"y" \(2 values\).*read as missing. --placeholders keep'):
        assert_array_equal(read(text).items[0].values[0], [-25.5, np.nan, 30, 12, np.nan, 4])
    assert read(text, placeholders="keep").items[0].values[0, 1] == float(placeholder)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "cells",
    [
        [4999, 9999, 7999],
        [9.99, 99.99, 19.99],
        [0, 9999, 0],
        [-70, -99, 120],
        [1013.2, 999.9, 1001],
        [9999] * 3,
    ],
)
def test_a_number_that_may_be_real_is_no_placeholder(read, cells):
    assert read(table(cells)).items[0].values[0].tolist() == cells


@pytest.mark.filterwarnings("ignore:.*read as missing")
@pytest.mark.parametrize(
    "text",
    [
        "id,t,y\na,1,5\na,2,9999\na,3,6\na,4,7\nb,1,9000\nb,2,9999\nb,3,9500\nb,4,1\n",
        "id,2021,2022,2023,2024\na,5,9999,6,7\nb,9000,9999,9500,1\n",
        '{"start": "2024", "target": [5, 9999, 6, 7]}\n{"start": "2024", "target": [9000, 9999, 9500, 1]}',
    ],
    ids=["long", "rows", "packed"],
)
def test_each_series_judges_its_own_placeholders(read, text):
    assert_array_equal(
        [item.values[0] for item in read(text).items], [[5, np.nan, 6, 7], [9000, 9999, 9500, 1]]
    )


def test_placeholders_go_before_rows_are_summed_and_stay_in_a_frame(read):
    frame = pd.DataFrame({"t": [1, 1, 2, 2], "y": [3, -9999, 4, 5]})
    options = {"timestamp_column": "t", "duplicates": "sum"}
    with pytest.warns(TimeloomWarning, match="read as missing"):
        assert read(frame.to_csv(index=False), **options).items[0].values.tolist() == [[3, 9]]
        assert read_series(frame, placeholders="missing", **options).items[0].values.tolist() == [[3, 9]]
    with pytest.warns(TimeloomWarning, match="may mark a gap"):
        assert read_series(frame, **options).items[0].values.tolist() == [[-9996, 9]]


def test_single_precision_is_widened_before_rows_are_summed():
    amounts = np.float32([2**24, 1, np.inf, 0.1])
    frame = pd.DataFrame({"day": pd.date_range("2024", periods=3)[[0, 0, 1, 2]], "sales": amounts})
    with pytest.warns(TimeloomWarning, match="infinite"):
        values = read_series(frame, duplicates="sum").items[0].values
    assert_array_equal(values, [[2**24 + 1, np.nan, float(amounts[3])]])
    assert np.isinf(frame.sales[2])
