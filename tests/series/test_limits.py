"""Small files that would swell are read as they are, or refused before they are built."""

import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from openpyxl import Workbook
from pyarrow import feather, parquet

from timeloom import TimeloomError
from timeloom.series import limits


def saved(write, *arguments, **options):
    buffer = io.BytesIO()
    write(*arguments, buffer, **options)
    return buffer.getvalue()


def zipped(text, buffer):
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", text)


def workbook(cell, buffer):
    book = Workbook()
    book.active.append(["y"])
    book.active[cell] = 1
    book.save(buffer)


def lines(records):
    return "\n".join(map(json.dumps, records))


SWELLING = {
    "gzip": (lambda: gzip.compress(b"y\n" + b"1\n" * 10**5), "200 times its size"),
    "zip": (lambda: saved(zipped, "y\n1\n2" + "\n" * 10**5), "200 times its size"),
    "parquet": (lambda: saved(parquet.write_table, pa.table({"y": [np.zeros(10**6)]})), "200 times its size"),
    "rows": (lambda: "y\n1\n2" + "\n" * 10**5, "10,000 rows"),
    "columns": (lambda: "1," * 1001 + "1\n", "1,000 columns"),
    "a key for each record": (lambda: lines({"t": n, f"k{n}": 1} for n in range(500)), "100 cells for each"),
    "nested keys": (lambda: lines({"t": n, "k": {n: 1}} for n in range(500)), "100 cells for each"),
    "keys of columns": (lambda: lines([{n: {n: 1} for n in range(500)}]), "100 cells for each"),
    "one long row": (lambda: "a," * 900 + "a\n" + "1,2\n" * 5000, "100 cells for each"),
    "a far row": (lambda: saved(workbook, "A5000"), "1,000 rows"),
    "a far column": (lambda: saved(workbook, "XFD900"), "30,000 cells"),
}


@pytest.mark.parametrize("name", SWELLING)
def test_what_is_past_a_limit_is_refused(read, monkeypatch, name):
    lowered = {"SMALL": 10**4, "MAX_ROWS": 10**4, "MAX_COLUMNS": 1000, "MAX_SHEET_ROWS": 1000}
    for limit, value in (lowered | {"MAX_SHEET_CELLS": 30_000}).items():
        monkeypatch.setattr(limits, limit, value)
    content, message = SWELLING[name]
    with pytest.raises(TimeloomError, match=f"data.csv: .*{message}"):
        read(content())


@pytest.mark.parametrize("kind", [object, "string", "string[pyarrow]"])
def test_long_text_that_parquet_stores_once_is_not_copied_for_each_row(read, kind):
    described = pa.Schema.from_pandas(pd.DataFrame({"id": pd.Series(["a"], dtype=kind), "y": 1.5})).metadata
    ids = pa.DictionaryArray.from_arrays(np.zeros(10**5, np.int32), ["x" * 10**5])
    table, buffer = pa.table({"id": ids, "y": np.arange(10**5) / 2}), io.BytesIO()
    with parquet.ParquetWriter(buffer, table.schema, store_schema=False) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata(described)
    [item] = read(buffer.getvalue()).items
    assert (len(item.id), item.length, item.values[0, -1]) == (10**5, 10**5, 49_999.5)


@pytest.mark.parametrize("compression", ["lz4", "zstd"])
def test_a_feather_file_that_would_swell_is_refused_unloaded(read, monkeypatch, compression):
    ids = np.arange(0x184D2204 - 50, 0x184D2204 + 50)  # One is LZ4's signature.
    for codec in (compression, "uncompressed"):
        plain = saved(feather.write_feather, pa.table({"y": ids}), compression=codec)
        assert read(plain).items[0].values.tolist() == [ids.tolist()]
    zeros = pa.table({"y": np.zeros(3 * 10**6)})
    content = saved(feather.write_feather, zeros, compression=compression, chunksize=len(zeros))
    monkeypatch.delattr(feather, "read_table")
    with pytest.raises(TimeloomError, match="200 times its size"):
        read(content)
