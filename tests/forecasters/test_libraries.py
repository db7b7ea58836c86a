"""polars and Arrow frames give what a pandas frame gives, in their own types."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.support.forecasting import Level, promoted_shops
from timeloom import Forecaster

pl = pytest.importorskip("polars")
pytestmark = pytest.mark.filterwarnings("ignore:.*point forecast alone")
PAST, FUTURE = promoted_shops(3)
KINDS = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("call", ["predict_df", "explain_df"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_same_kind_of_frame_comes_back(kind, call):
    convert, forecast = KINDS[kind], getattr(Forecaster(Level()), call)
    fairs = pd.DataFrame({"day": pd.to_datetime(["2024-02-03", "2024-03-09"]), "name": "fair"})
    theirs = forecast(convert(PAST), convert(FUTURE), prediction_length=7, holidays=convert(fairs))
    assert type(theirs) is type(convert(PAST))
    theirs = theirs.collect() if kind == "lazy" else theirs
    pd.testing.assert_frame_equal(
        theirs.to_pandas(), forecast(PAST, FUTURE, prediction_length=7, holidays=fairs)
    )


@pytest.mark.parametrize(
    ("ids", "times"),
    [
        (pl.Categorical, pl.Date),
        (pl.Enum(["2", "1", "0"]), pl.Datetime("ms")),
        (pl.Int128, pl.Date),
        (pl.UInt8, pl.Datetime("us", "Europe/Berlin")),
    ],
)
def test_ids_and_dates_keep_their_types_so_that_the_result_joins(ids, times):
    columns = pl.col("item_id").str.strip_prefix("shop ").cast(ids), pl.col("timestamp").cast(times)
    whole = pl.from_pandas(PAST[PAST.timestamp < "2024-03-01"]).select(*columns, "target")
    past = whole.filter(pl.col("timestamp").dt.date() < datetime.date(2024, 2, 20))
    forecast = Forecaster.from_pretrained("naive").predict_df(past, prediction_length=5)
    assert forecast.join(whole, on=["item_id", "timestamp"]).height == 15


def test_128_bit_integers_keep_every_digit_of_an_id():
    ids = pl.Series([2**100] * 9 + [2**100 + 1] * 9, dtype=pl.Int128)
    steps, values = (pl.Series(each, dtype=pl.Int128) for each in ([*range(9)] * 2, range(18)))
    frame = pl.DataFrame({"item_id": ids, "timestamp": steps, "target": values})
    forecast = Forecaster.from_pretrained("naive").predict_df(frame, prediction_length=1, quantile_levels=[])
    assert forecast.drop("target_name").rows() == [(2**100, 9, 8.0), (2**100 + 1, 9, 17.0)]


def test_steps_may_outgrow_their_type_and_an_empty_series_stays_nan():
    steps = pl.Series(np.tile(np.arange(120), 2), dtype=pl.Int8)
    frame = pl.DataFrame({"item_id": ["a"] * 120 + ["b"] * 120, "timestamp": steps})
    frame = frame.with_columns(target=pl.when(pl.col("item_id") == "a").then(1.0))
    with pytest.warns(match='NaN for "b"|ends in rows'):
        forecast = Forecaster.from_pretrained("naive").predict_df(frame, prediction_length=20)
    assert forecast["timestamp"].max() == 139 and forecast["predictions"].is_nan().sum() == 20
