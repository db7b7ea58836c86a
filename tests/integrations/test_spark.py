"""`predict_df` on a real local Spark, bound to loopback."""

import shutil
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

from tests.support.forecasting import Level, promoted_shops
from tests.support.spark import Witness
from tests.support.training import REPOSITORY
from timeloom import Forecaster, TimeloomError

sql = pytest.importorskip("pyspark.sql")
pytestmark = [
    pytest.mark.skipif(not shutil.which("java"), reason="Spark needs Java"),
    pytest.mark.filterwarnings("ignore:.*point forecast alone"),
]
PAST, FUTURE = promoted_shops(12)
PLAIN = PAST.drop(columns="deal")
SETTINGS = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",  # It starts sooner.
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": "2",
    "spark.sql.execution.arrow.pyspark.enabled": "true",
    "spark.sql.session.timeZone": "America/New_York",
}


@pytest.fixture(scope="module")
def spark():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("PYTHONPATH", str(REPOSITORY))
        session = sql.SparkSession.builder.master("local[1]").config(map=SETTINGS).getOrCreate()
        yield session
        session.stop()


def in_order(frame):
    frame = frame if isinstance(frame, pd.DataFrame) else frame.toPandas()
    return frame.sort_values(list(frame.columns[:3]), ignore_index=True)


@pytest.mark.parametrize("call", ["predict_df", "explain_df"])
def test_a_lazy_frame_gives_what_pandas_gives(spark, call):
    """The days cross a change of the session's clock."""
    forecast, tracker = getattr(Forecaster(Level()), call), spark.sparkContext.statusTracker()
    frames, jobs = map(spark.createDataFrame, (PAST, FUTURE)), tracker.getJobIdsForGroup()
    result = forecast(*frames, prediction_length=7, holidays="US")
    assert isinstance(result, sql.DataFrame) and tracker.getJobIdsForGroup() == jobs
    expected = forecast(PAST, FUTURE, prediction_length=7, holidays="US")
    pd.testing.assert_frame_equal(in_order(result), in_order(expected), check_dtype=False, atol=1e-4)


def test_no_partitioning_changes_a_bit(spark, monkeypatch):
    monkeypatch.setattr("timeloom.integrations.spark.plan.GROUP_ROWS", 500)
    results = []
    for parts, past in ((1, PAST), (3, PAST.sample(frac=1, random_state=0))):
        spark.conf.set("spark.sql.shuffle.partitions", parts)
        frames = spark.createDataFrame(past).repartition(parts), FUTURE
        results.append(in_order(Forecaster(Level()).predict_df(*frames, prediction_length=7)))
    assert len(results[0]) == 12 * 7
    pd.testing.assert_frame_equal(*results, check_exact=True)


def test_series_share_batches_and_a_process_loads_the_model_once(spark, monkeypatch):
    monkeypatch.setattr("timeloom.integrations.spark.plan.GROUP_ROWS", 500)
    result = Forecaster(Witness()).predict_df(spark.createDataFrame(PLAIN), prediction_length=3)
    sizes, processes, loads = in_order(result).predictions.to_numpy().reshape(12, 3).T
    assert (1 / sizes).sum() == pytest.approx(3)  # 1,440 rows make three groups.
    assert len(set(zip(processes, loads, strict=True))) == len(set(processes))


def test_series_that_fail_get_nan_and_are_named_on_the_driver(spark):
    past = pd.concat([PLAIN, PLAIN[PLAIN.item_id == "shop 3"][-1:]], ignore_index=True)
    past.loc[past.item_id == "shop 5", "target"] = 13
    past.loc[past.item_id == "shop 7", "target"] = None
    past.loc[past.item_id == "shop 8", "timestamp"] = None
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = in_order(Forecaster(Witness()).predict_df(spark.createDataFrame(past), prediction_length=3))
    failed = result[result.predictions.isna()]
    assert len(result) == 36 and set(failed.item_id) == {"shop 3", "shop 5", "shop 7", "shop 8"}
    assert set(result.item_id[result.timestamp.isna()]) == {"shop 8"}
    said = "\n".join(str(each.message) for each in caught)
    assert '"shop 3": time stamps are repeated' in said and "\"shop 5\": ArithmeticError('unlucky')" in said
    assert '"shop 7"' in said and '"shop 8"' in said


@pytest.mark.parametrize(
    ("time", "following"),
    [
        ("date_add(date '2024-01-01', int(step))", "2024-01-31"),
        ("int(date_format(date_add(date '2024-01-01', int(step)), 'yyyyMMdd'))", "20240131"),
        ("string(date_add(date '2024-01-01', int(step)))", "2024-01-31 00:00:00"),
        ("step * 2", "60"),
    ],
)
def test_odd_names_ids_and_times_come_back_as_they_went_in(spark, time, following):
    rows = spark.range(90, numPartitions=1).selectExpr("id % 3 as key", "id div 3 as step")
    ids = "element_at(array('a', 'a ', null), int(key) + 1) as `shop.name`", "tinyint(7) as aisle"
    past = rows.selectExpr(*ids, f"{time} as day", "cast(key as decimal(5, 2)) as `net sales`")
    columns = {"id_column": ["shop.name", "aisle"], "timestamp_column": "day", "target": "net sales"}
    result = Forecaster.from_pretrained("naive").predict_df(past, prediction_length=1, **columns)
    assert result.dtypes[:2] == past.dtypes[:2]
    found = {
        row[0]: (row[1], row[2]) for row in result.selectExpr("`shop.name`", "string(day)", "`0.5`").collect()
    }
    assert found == {"a": (following, 0), "a ": (following, 1), None: (following, 2)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "tagret"}, 'Did you mean "target"'),
        ({"id_column": None}, "name id_column"),
        ({"duplicates": "last"}, "no order of rows"),
        ({"totals": []}, "all items at once"),
        ({"bounds": (2, 1)}, "lower bound"),
        ({"future_df": FUTURE.drop(columns="deal")}, "none of the covariates"),
    ],
)
def test_a_faulty_call_fails_before_any_job(spark, options, message):
    with pytest.raises(TimeloomError, match=message):
        Forecaster(Level()).predict_df(spark.createDataFrame(PAST[:5]), prediction_length=3, **options)


def test_the_bundled_model_travels_to_the_workers(spark):
    forecaster = Forecaster.from_pretrained()
    result = in_order(forecaster.predict_df(spark.createDataFrame(PLAIN), prediction_length=7))
    expected = in_order(forecaster.predict_df(PLAIN, prediction_length=7))
    np.testing.assert_allclose(result.iloc[:, 3:], expected.iloc[:, 3:], rtol=1e-4)


def test_every_zone_that_spark_takes_has_the_offset_that_java_gives_it(spark):
    from timeloom.integrations.spark.plan import arrow_zone

    java = spark._jvm
    names = ["Z", "UT", "GMT0", "GMT+8", "UTC+8", "+8", "UT-03", "+0530", "-3:30", "+05:3", "Etc/GMT+8"]
    for name in [*names, "+08:00:00", *java.java.time.ZoneId.SHORT_IDS.keySet()]:
        rules = java.org.apache.spark.sql.catalyst.util.DateTimeUtils.getZoneId(name).getRules()
        for moment in ("2024-01-15T00:00:00Z", "2024-07-15T00:00:00Z"):
            expected = rules.getOffset(java.java.time.Instant.parse(moment)).getTotalSeconds()
            assert pd.Timestamp(moment).tz_convert(arrow_zone(name)).utcoffset().total_seconds() == expected


@pytest.mark.parametrize(("zone", "large_types"), [("GMT+8", False), ("PST", True)])
def test_the_sessions_settings_change_no_forecast(spark, zone, large_types):
    past = spark.createDataFrame(PAST.astype({"timestamp": str}))
    try:
        spark.conf.set("spark.sql.session.timeZone", zone)
        spark.conf.set("spark.sql.execution.arrow.useLargeVarTypes", large_types)
        past = past.withColumn("timestamp", past.timestamp.cast("timestamp"))
        result = Forecaster(Level()).predict_df(past, FUTURE, prediction_length=7)
        rows = result.selectExpr(
            "item_id", "string(date(timestamp))", "hour(timestamp)", "predictions"
        ).collect()
    finally:
        spark.conf.set("spark.sql.session.timeZone", SETTINGS["spark.sql.session.timeZone"])
        spark.conf.unset("spark.sql.execution.arrow.useLargeVarTypes")
    expected = in_order(Forecaster(Level()).predict_df(PAST, FUTURE, prediction_length=7))
    _, days, hours, predictions = zip(*sorted(rows), strict=True)
    assert list(days) == expected.timestamp.astype(str).tolist() and not any(hours)
    np.testing.assert_allclose(predictions, expected.predictions, atol=1e-4)


def test_running_totals_and_new_items_are_as_in_pandas(spark):
    future = pd.concat([FUTURE, FUTURE[FUTURE.item_id == "shop 0"].assign(item_id="a new shop")])
    forecast = partial(Forecaster.from_pretrained("naive").predict_df, prediction_length=7, cumulative=True)
    with warnings.catch_warnings(action="ignore"):
        result, expected = (in_order(forecast(past, future)) for past in (spark.createDataFrame(PAST), PAST))
    assert len(result) == 13 * 7 and result.predictions.notna().all()
    pd.testing.assert_frame_equal(result.iloc[:, :4], expected.iloc[:, :4], check_dtype=False, atol=1e-4)
