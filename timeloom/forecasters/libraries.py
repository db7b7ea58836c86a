"""Data frames of other libraries, such as polars and Arrow, to pandas and back."""

import os
from typing import TYPE_CHECKING, Any

from timeloom.errors import TimeloomError

if TYPE_CHECKING:
    import pandas as pd


def is_spark(frame: Any) -> bool:
    return type(frame).__module__.startswith("pyspark.")


def to_pandas(source: Any) -> Any:
    """A frame that narwhals knows, collected if it is lazy. Anything else is left as it is."""
    if (frame := _wrapped(source)) is None:
        return source
    import narwhals as nw

    frame = frame.collect() if hasattr(frame, "collect") else frame
    # Arrow has no 128-bit integers. As text they keep every digit of an id, and are still read as numbers.
    wide = [name for name, kind in frame.schema.items() if kind in (nw.Int128, nw.UInt128)]
    return from_arrow(frame.with_columns(*(frame[name].cast(nw.String) for name in wide)).to_arrow())


def from_arrow(table: Any) -> "pd.DataFrame":
    """Text stays in Arrow's memory: a Python string for each row would outweigh all the rest."""
    import pandas as pd
    import pyarrow as pa

    for place, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):  # pandas takes no unsigned indices, which polars has.
            signed = pa.dictionary(pa.int32(), field.type.value_type)
            table = table.set_column(place, field.name, table.column(place).cast(signed))
    text = {kind: pd.ArrowDtype(kind) for kind in (pa.string(), pa.large_string())}
    return table.to_pandas(types_mapper=text.get, date_as_object=False)


def like(source: Any, result: "pd.DataFrame") -> Any:
    """`result` in the library of `source`, with the types that its ids and dates have there."""
    if (given := _wrapped(source)) is None:
        return result
    import narwhals as nw
    import pyarrow as pa

    # Numbers are taken as arrays, or Arrow would turn NaN into null.
    columns = {name: pa.array(cells, from_pandas=cells.dtype.kind != "f") for name, cells in result.items()}
    is_lazy, theirs = isinstance(given, nw.LazyFrame), given.collect_schema()
    frame = nw.from_arrow(
        pa.table(columns), backend=(given.head(0).collect() if is_lazy else given).implementation
    )
    axes = frame.columns[: frame.columns.index("target_name")]
    kept = [name for name in axes if name in theirs and _can_keep(theirs[name], frame.schema[name])]
    frame = frame.with_columns(_cast(frame[name], theirs[name]) for name in kept)
    return (frame.lazy(given.implementation) if is_lazy else frame).to_native()


def _can_keep(theirs: Any, ours: Any) -> bool:
    """Dates that were written as text or as numbers come back as dates, as they do in pandas."""
    if type(theirs).__name__.endswith("Int128"):
        return not ours.is_temporal()
    zones = [getattr(kind, "time_zone", None) is None for kind in (theirs, ours)]
    return (
        theirs.is_temporal() == ours.is_temporal()
        and theirs.is_numeric() == ours.is_numeric()
        and (zones[0] == zones[1])
    )


def _cast(cells: Any, kind: Any) -> Any:
    try:
        return cells.cast(kind)
    except Exception:  # Each library has its own error for a step past the end of a small integer type.
        return cells


def _wrapped(source: Any) -> Any:
    """None for what needs no converting, so that narwhals is not even imported for it."""
    if source is None or isinstance(source, str | os.PathLike):
        return None
    if is_spark(source):
        raise TimeloomError("A Spark frame cannot be used here. Convert it with .toPandas(), if it is small.")
    import pandas as pd
    import pyarrow as pa

    if isinstance(source, pd.DataFrame | pd.Series):
        return None
    import narwhals as nw

    frame = nw.from_native(
        pa.table(source) if isinstance(source, pa.RecordBatch) else source, pass_through=True
    )
    return frame if isinstance(frame, nw.DataFrame | nw.LazyFrame) else None
