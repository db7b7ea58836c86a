import numpy as np
import pytest

from timeloom import TimeloomError
from timeloom.evaluation.tasks import LongHorizon, Task
from timeloom.series import Series, SeriesSet, Split
from timeloom.training.windows import WindowConfig, cut_windows


def test_the_papers_splits():
    assert Split.parse("8640,2880,2880").parts(17_420) == (
        range(8640),
        range(8640, 11520),
        range(11520, 14400),
    )
    # Exchange, whose published window counts at 96 → 96 are 5,120, 665 and 1,422.
    series = SeriesSet([Series(np.zeros((1, 7588)))], ("rate",))
    [train], [validation] = cut_windows([series], WindowConfig())
    test = Task(series, 96, LongHorizon(Split())).cuts[0].origins
    assert [len(train), len(validation), len(test)] == [5120, 665, 1422]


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
