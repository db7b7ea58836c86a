"""The lazy Spark frame of a forecast: series are dealt to groups by their ids, and each is one batch."""

import re
import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self
from zoneinfo import available_timezones

import pandas as pd
import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import functions, types
from pyspark.sql.pandas.types import from_arrow_schema

from timeloom.errors import TimeloomError, TimeloomWarning, listed, quoted, suggest, warn
from timeloom.forecasters.calls import FrameCall
from timeloom.forecasters.frames import HOLIDAYS
from timeloom.forecasters.libraries import is_spark, to_pandas
from timeloom.integrations.spark.groups import AHEAD, GROUP, GroupColumns, forecast_group
from timeloom.series.grid.calendars import localized
from timeloom.series.options import ReadOptions

GROUP_ROWS = 100_000  # On average. A group is held in a worker's memory, and is one call of the model.
_NAME = "the Spark frame"
_DATES = (types.DateType, types.TimestampType, types.TimestampNTZType)
_CELLS = (types.NumericType, types.StringType, types.BooleanType, *_DATES)
_OFFSET = re.compile(r"(?:GMT|UTC?)?([+-])(\d\d?)(?::?(\d\d?)(?::?00)?)?")
# Java's ZoneId.SHORT_IDS, which Spark accepts.
_JAVA_ZONES = dict(
    pair.split("=")
    for pair in """Z=UTC UT=UTC ACT=Australia/Darwin AET=Australia/Sydney AGT=America/Argentina/Buenos_Aires
    ART=Africa/Cairo AST=America/Anchorage BET=America/Sao_Paulo BST=Asia/Dhaka CAT=Africa/Harare
    CNT=America/St_Johns CST=America/Chicago CTT=Asia/Shanghai EAT=Africa/Addis_Ababa ECT=Europe/Paris
    IET=America/Indiana/Indianapolis IST=Asia/Kolkata JST=Asia/Tokyo MIT=Pacific/Apia NET=Asia/Yerevan
    NST=Pacific/Auckland PLT=Asia/Karachi PNT=America/Phoenix PRT=America/Puerto_Rico
    PST=America/Los_Angeles SST=Pacific/Guadalcanal VST=Asia/Ho_Chi_Minh""".split()  # noqa: SIM905
)
MOST_WARNINGS = 50  # On the driver, whose memory must not grow with the series.


def forecast_lazily(call: FrameCall, past: Any, future: Any) -> Any:
    """Only the schemas are read here: no job runs until the result is used."""
    options = _checked_options(call, past, future)
    session, ids, time = past.sparkSession, options.id_column, options.timestamp_column[0]
    zone = arrow_zone(session.conf.get("spark.sql.session.timeZone"))
    _require(past, [*ids, time, *options.target], _NAME)
    if future is not None and not is_spark(future):
        is_zoned = isinstance(past.schema[time].dataType, types.TimestampType)
        future = _distributed(session, to_pandas(future), zone if is_zoned else None)
    own = _cells(past, ids, [time, *options.target])
    fields = [past.schema[name].dataType for name in ids]
    rows = _select(past, ids, fields, own, is_ahead=False)
    ahead = []
    if future is not None:
        _require(future, [*ids, time], "the future frame")
        ahead = [name for name in own if name in future.columns and name not in options.target]
        if len(ahead) == 1:
            raise TimeloomError(
                f"the future frame has none of the covariates of {_NAME}. Give both the same."
            )
        rows = rows.unionByName(_select(future, ids, fields, ahead, is_ahead=True), allowMissingColumns=True)

    figures = ["predictions", *map(str, call.levels)]
    if call.explain:
        others = own[1 + len(options.target) :]
        covariates = [name for name in others if not isinstance(past.schema[name].dataType, _DATES)]
        holidays = [HOLIDAYS + "_" * (HOLIDAYS in covariates)] * (call.options["holidays"] is not None)
        figures = ["predictions", "baseline", *covariates, *holidays]
    names = [*ids, time, "target_name", *figures]
    if clashes := [name for place, name in enumerate(names) if name in names[:place]]:
        raise TimeloomError(f"{_NAME}: the result has its own column {quoted(clashes[0])}. Rename yours.")
    in_spark, in_arrow = _time_types(past.schema[time].dataType)
    fields += [in_spark, types.StringType(), *[types.DoubleType()] * len(figures)]
    schema = types.StructType([types.StructField(f"c{place}", kind) for place, kind in enumerate(fields)])
    layout = GroupColumns(ids, own, ahead, options.target, figures, in_arrow, zone)

    # The number of groups comes from the rows alone, so no partitioning or size of cluster changes a group.
    count = past.select(functions.ceil(functions.count("*") / GROUP_ROWS)).scalar()
    group = functions.pmod(functions.xxhash64(*layout.id_fields), functions.greatest(count, functions.lit(1)))
    key, pickled, report = uuid.uuid4().hex, cloudpickle.dumps(call), _reporter(session)
    groups = rows.withColumn(GROUP, group.cast("string")).groupBy(GROUP)
    result = groups.applyInArrow(lambda rows: forecast_group(rows, layout, key, pickled, report), schema)
    return result.toDF(*names)


def arrow_zone(name: str) -> str:
    """A session's time zone as Arrow and pandas spell it. Java's "GMT+8" is east of Greenwich."""
    if offset := _OFFSET.fullmatch(name):
        return f"{offset[1]}{int(offset[2]):02}:{int(offset[3] or 0):02}"
    if (zone := _JAVA_ZONES.get(name, name)) not in available_timezones():
        raise TimeloomError(
            f'spark.sql.session.timeZone is {quoted(name)}, which pandas lacks. Set one such as "Asia/Tokyo".'
        )
    return zone


def _distributed(session: Any, frame: pd.DataFrame, zone: str | None) -> Any:
    """With its plain times in `zone`. pyspark would place them itself, but fails on most of Java's zones."""
    frame = frame.copy(deep=False)
    for name in frame.select_dtypes("datetime") if zone else ():
        frame[name] = localized(pd.DatetimeIndex(frame[name]), zone)
    table = pa.Table.from_pandas(frame, preserve_index=False)
    return session.createDataFrame(table, from_arrow_schema(table.schema, prefer_timestamp_ntz=True))


def _checked_options(call: FrameCall, past: Any, future: Any) -> ReadOptions:
    if any(type(frame).__module__.startswith("pyspark.pandas") for frame in (past, future)):
        raise TimeloomError("Give a pandas-on-Spark frame as frame.to_spark().")
    if not hasattr(past, "scalar"):
        raise TimeloomError("Forecasting a Spark frame needs pyspark 4 or later.")
    options = ReadOptions.from_keywords(dict(call.reading))
    if not (options.id_column and len(options.timestamp_column) == 1 and options.target):
        raise TimeloomError(
            f"{_NAME} is not read in advance, so name id_column, target and one timestamp_column."
        )
    if options.duplicates in ("first", "last"):
        raise TimeloomError(f'{_NAME} has no order of rows. Merge duplicates by "mean" or "sum".')
    return options


def _require(frame: Any, names: Sequence[str], subject: str) -> None:
    for name in names:
        if name not in frame.columns:
            raise TimeloomError(f"{subject} has no column {quoted(name)}. {suggest(name, frame.columns)}")
        if names.count(name) > 1 or frame.columns.count(name) > 1:
            raise TimeloomError(
                f"{subject}: column {quoted(name)} is there twice, or has two roles. Keep one."
            )
        if not isinstance(kind := frame.schema[name].dataType, _CELLS):
            raise TimeloomError(
                f"{subject}: column {quoted(name)} holds {kind.simpleString()}. Give a row for each step."
            )


def _cells(frame: Any, ids: Sequence[str], first: list[str]) -> list[str]:
    """The columns that are read besides the ids: `first`, and then the covariates."""
    rest = [field for field in frame.schema if field.name not in (*ids, *first)]
    if nested := [field.name for field in rest if not isinstance(field.dataType, _CELLS)]:
        warn(f"{_NAME}: left out {listed(nested)}, being neither numbers nor text.")
    return first + [field.name for field in rest if field.name not in nested]


def _select(frame: Any, ids: Sequence[str], id_types: list[Any], names: list[str], is_ahead: bool) -> Any:
    """Under names of our own, since Spark reads a dot or a backtick in the user's as syntax."""
    plain = frame.toDF(*(f"c{place}" for place in range(len(frame.columns))))

    def column(name: str) -> Any:
        cells = functions.col(f"c{frame.columns.index(name)}")
        return cells.cast("double") if isinstance(frame.schema[name].dataType, types.DecimalType) else cells

    keys = [column(name).cast(kind) for name, kind in zip(ids, id_types, strict=True)]
    selected = plain.select(functions.lit(is_ahead), *keys, *map(column, names))
    cells = GroupColumns.fields("future" if is_ahead else "past", names)
    return selected.toDF(AHEAD, *GroupColumns.fields("id", ids), *cells)


def _time_types(given: Any) -> tuple[Any, pa.DataType]:
    """Of the result's time column, in Spark and in Arrow. Text is taken for time stamps."""
    match given:
        case types.IntegralType():
            return types.LongType(), pa.int64()
        case types.NumericType():
            return types.DoubleType(), pa.float64()
        case types.DateType():
            return given, pa.date32()
        case types.TimestampNTZType():
            return given, pa.timestamp("us")
    return types.TimestampType(), pa.timestamp("us", "UTC")


def _reporter(session: Any) -> Callable[[list[str]], None]:
    """What a worker calls with its warnings, to carry them to the driver, where the user is."""
    if ".connect." in type(session).__module__:
        return _log  # Spark Connect has no accumulators.
    return session.sparkContext.accumulator(_Reports(), _ReportRules()).add


def _log(messages: list[str]) -> None:
    for message in messages:
        print(f"timeloom: {message}", file=sys.stderr)


class _Reports:
    """The accumulator's value on the driver. It says each new message as its task ends."""

    def __init__(self) -> None:
        self.said: set[str] = set()

    def __iadd__(self, messages: list[str]) -> Self:
        for message in messages:
            if message not in self.said and len(self.said) <= MOST_WARNINGS:
                self.said.add(message)
                if len(self.said) > MOST_WARNINGS:
                    message = "There are more warnings. A series that failed has NaN for its predictions."
                with suppress(TimeloomWarning):  # Raised in Spark's own thread, it would stop the session.
                    warn(message)
        return self


class _ReportRules:
    """Spark's rules for the accumulator, which on a worker is a plain list."""

    def zero(self, value: Any) -> list[str]:
        return []

    def addInPlace(self, held: Any, messages: list[str]) -> Any:
        held += messages
        return list(dict.fromkeys(held))[: MOST_WARNINGS + 1] if isinstance(held, list) else held
