import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from timeloom import TimeloomError
from timeloom.series.split import Split, windows


def test_the_papers_splits():
    assert Split.parse("8640,2880,2880").parts(17_420) == (
        range(8640),
        range(8640, 11520),
        range(11520, 14400),
    )
    # Exchange, whose published window counts at 96 → 96 are 5,120, 665 and 1,422.
    parts = Split.parse("0.7,0.1,0.2").parts(7588)
    assert [len(windows(np.zeros((1, 7588)), part, 96, 96, min_context=96).past) for part in parts] == [
        5120,
        665,
        1422,
    ]


@pytest.mark.parametrize(
    "text",
    ["1,2", "a,b,c", "0.7,0.2,0.2", "-1,1,1", "100,0.1,0.2", "nan,1,1", "0,0,0", "rest,0.1,0.2", "5,rest,5"],
)
def test_what_is_no_split(text):
    with pytest.raises(TimeloomError, match="--split"):
        Split.parse(text)


def test_with_rest_the_other_parts_are_counted_from_the_end():
    split = Split.parse("rest,5,3")
    assert split.parts(20) == (range(12), range(12, 17), range(17, 20))
    assert split.parts(6) == (range(0), range(3), range(3, 6))
    assert Split.parse(str(split)) == split


def test_more_rows_than_there_are():
    with pytest.raises(TimeloomError, match=r"needs 30 rows, and a\.csv has 29"):
        Split.parse([10, 10, 10]).parts(29, "a.csv")


@given(*[st.integers(0, 30)] * 2, *[st.integers(1, 8)] * 4)
def test_windows_equal_a_plain_loop(start, size, context, horizon, stride, min_context):
    values = np.arange(120.0).reshape(2, 60)
    past, future = windows(
        values, range(start, start + size), context, horizon, stride=stride, min_context=min_context
    )
    origins = range(max(start, min_context), start + size - horizon + 1, stride)
    assert past.shape == (len(origins), 2, context)
    for window, origin in enumerate(origins):
        expected = [values[:, at] if at >= 0 else [np.nan] * 2 for at in range(origin - context, origin)]
        assert_array_equal(past[window].T, expected)
        assert_array_equal(future[window], values[:, origin : origin + horizon])
