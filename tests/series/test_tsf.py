import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from timeloom import TimeloomError
from timeloom.series.layout.tsf import read_tsf

TSF = """# Café sales
@relation Sales
@attribute series_name string
@attribute start_timestamp date
@frequency quarterly
@data
T1:1990-04-01 00-00-00:1,?,3.5
T2:2001-01-01 00-00-00:4,5
T3:1650-01-01 00-00-00:6
"""


def test_series_start_where_the_file_says(read):
    series = read(TSF.encode("cp1252"))
    assert (series.id_columns, series.season) == (("series_name",), 4)
    assert_array_equal(series.items[0].values, [[1, np.nan, 3.5]])
    expected = [pd.Timestamp(day) for day in ("1991-01-01", "2001-07-01", "1650-04-01")]
    assert series.future_frame(1).timestamp.tolist() == expected


def test_byte_ranges_share_out_every_series_once(tmp_path):
    path = tmp_path / "sales.tsf"
    path.write_text(TSF)
    for cut in range(len(TSF) + 2):
        records = [*read_tsf(path, 0, cut), *read_tsf(path, cut)]
        assert [record.attributes["series_name"] for record in records] == ["T1", "T2", "T3"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("4,5", "4,five", "line 8"), ("T2:", "", "line 8"), ("@data\n", "", "line 6")],
)
def test_a_bad_line_is_named(read, old, new, message):
    with pytest.raises(TimeloomError, match=message):
        read(TSF.replace(old, new))
