"""One table, saved in every way, reads as the numbers that went in."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xlwt
from numpy.testing import assert_array_equal

from timeloom import TimeloomError, read_series
from timeloom.series import limits

DAYS = pd.date_range("2024-01-01", periods=40)
VALUES = np.random.default_rng(0).uniform(-3000, 3000, (2, 2, 40)).round(2)
WIDE = pd.DataFrame({"day": DAYS, "café": VALUES[0, 0], "tea": VALUES[0, 1]})
LONG = pd.concat(
    pd.DataFrame({"shop": shop, "day": DAYS, "café": values[0], "tea": values[1]})
    for shop, values in zip(["Køln, Süd", "NA"], VALUES, strict=True)
)


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def binary(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(buffer, members):
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)


def old_excel(buffer, frame):
    book = xlwt.Workbook()
    sheet, dated = book.add_sheet("sales"), xlwt.easyxf(num_format_str="YYYY-MM-DD")
    for row, cells in enumerate([frame.columns, *frame.itertuples(index=False)]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, *([dated] if isinstance(cell, pd.Timestamp) else []))
    book.save(buffer)


def with_line(frame, at, line):
    lines = csv(frame).splitlines()
    return "\n".join([*lines[:at], line, *lines[at:]])


def european(frame):
    swap = str.maketrans(",.", ".,")
    return csv(frame, sep=";", float_format=lambda number: f"{number:,.2f}".translate(swap))


SAVED = {
    "csv": csv,
    "index": lambda frame: frame.reset_index(drop=True).to_csv(),
    "tabs": lambda frame: csv(frame, sep="\t"),
    "pipes": lambda frame: csv(frame, sep="|"),
    "spaces": lambda frame: csv(frame, sep=" "),
    "european": european,
    "thousands": lambda frame: csv(frame, float_format="{:,.2f}".format),
    "dollars": lambda frame: csv(frame, float_format=lambda x: f"${x:,.2f}" if x > 0 else f"(${-x:,.2f})"),
    "percent": lambda frame: csv(frame, float_format="{:.2f}%".format),
    "padded": lambda frame: csv(frame, float_format="{:10.2f} ".format),
    "all quoted": lambda frame: csv(frame, quoting=1),
    "old mac lines": lambda frame: csv(frame, lineterminator="\r"),
    "trailing delimiter": lambda frame: csv(frame).replace("\n", ",\r\n"),
    "byte-order mark": lambda frame: csv(frame).encode("utf-8-sig"),
    "utf-16": lambda frame: csv(frame, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda frame: csv(frame).encode("utf-16-be"),
    "cp1252": lambda frame: csv(frame).encode("cp1252"),
    "title": lambda frame: "Sales, by day\nExported:,2024-03-01\n\n" + csv(frame),
    "separator line": lambda frame: "sep=;\n" + european(frame),
    "units": lambda frame: with_line(frame, 1, "," * (frame.shape[1] - 2) + "(kg),(kg)"),
    "empty line": lambda frame: with_line(frame, 5, ""),
    "empty cells": lambda frame: with_line(frame, 5, "," * (frame.shape[1] - 1)),
    "comment": lambda frame: with_line(frame, 5, "# checked"),
    "joined files": lambda frame: csv(frame[:9]) + csv(frame[9:]),
    "total": lambda frame: csv(frame) + "Total" + "," * (frame.shape[1] - 2) + "1,2\n\nSource: the till\n",
    "time last": lambda frame: csv(frame[[*frame.columns.drop("day"), "day"]]),
    "newest first": lambda frame: csv(frame.sort_values("day", ascending=False, kind="stable")),
    "gzip": lambda frame: gzip.compress(csv(frame).encode()),
    "bzip2": lambda frame: bz2.compress(csv(frame).encode()),
    "fast bzip2": lambda frame: bz2.compress(csv(frame).encode(), 1),
    "xz": lambda frame: lzma.compress(csv(frame).encode()),
    "zstd": lambda frame: pa.compress(csv(frame).encode(), "zstd", asbytes=True),
    "zip": lambda frame: binary(lambda buffer: zipped(buffer, {"a.csv": csv(frame)})),
    "parquet": lambda frame: frame.to_parquet(),
    "parquet index": lambda frame: frame.set_index("day").to_parquet(),
    "excel": lambda frame: binary(lambda buffer: frame.to_excel(buffer, index=False, startrow=2, startcol=1)),
    "excel 97": lambda frame: binary(lambda buffer: old_excel(buffer, frame)),
    "json lines": lambda frame: frame.to_json(orient="records", lines=True, date_format="iso"),
    "json with unix times": lambda frame: frame.assign(
        day=frame.day.dt.as_unit("ms").astype("int64")
    ).to_json(orient="records"),
}


@pytest.mark.parametrize("frame", [WIDE, LONG], ids=["wide", "long"])
@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(read, way, frame):
    series = read(SAVED[way](frame))
    assert (series.variates, series.covariates, series.season) == (("café", "tea"), (), 7)
    assert [item.id for item in series.items] == ([""] if frame is WIDE else ["Køln, Süd", "NA"])
    for item, values in zip(series.items, VALUES, strict=False):
        assert_array_equal(item.values, values)
        assert list(item.timestamps) == list(DAYS)


@pytest.mark.parametrize(
    ("way", "said"),
    [
        ("title", "Sales"),
        ("total", "Source: the till"),
        ("empty line", "1 empty row"),
        ("comment", "1 comment"),
        ("joined files", "header where it is repeated"),
        ("index", "row numbers"),
        ("cp1252", "--encoding"),
        ("european", "decimal mark is a comma"),
        ("percent", "12 % is read as 12"),
        ("newest first", "sorted"),
    ],
)
def test_guesses_and_omissions_are_said(read, caplog, way, said):
    with caplog.at_level("INFO", "timeloom"):
        series = read(SAVED[way](WIDE))
    assert any(said in note for note in series.notes)
    assert said in caplog.text


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "Продажи за день"), ("gbk", "销售额"), ("cp949", "매출액"), ("cp1250", "Łódź")],
)
def test_other_code_pages_give_their_values_and_need_the_flag_for_their_names(read, encoding, name):
    saved = f"t,{name}\n1,2\n2,3\n".encode(encoding)
    assert read(saved, encoding=encoding).variates == (name,)
    guessed = read(saved)
    assert guessed.items[0].values.tolist() == [[2, 3]] and "--encoding" in guessed.notes[0]


def test_the_fullest_sheet_is_read_unless_another_is_named(read):
    def write(buffer):
        with pd.ExcelWriter(buffer) as workbook:
            WIDE[:5].to_excel(workbook, sheet_name="Summary", index=False)
            WIDE.to_excel(workbook, sheet_name="Days", index=False)

    series = read(binary(write))
    assert series.items[0].length == 40 and any("Summary" in note for note in series.notes)
    assert read(binary(write), sheet="Summary").items[0].length == 5
    with pytest.raises(TimeloomError, match='Did you mean "Days"'):
        read(binary(write), sheet="Day")


@pytest.mark.parametrize(
    "frame",
    [
        LONG,
        LONG.set_index(["shop", "day"]),
        LONG.astype({"shop": "category", "tea": "Float64"}),
        LONG.astype(object),
        LONG.assign(day=LONG.day.dt.date),
        LONG.assign(day=LONG.day.dt.to_period("D")),
        LONG.convert_dtypes(dtype_backend="pyarrow"),
        LONG.groupby("shop").agg(list),
        pa.Table.from_pandas(LONG, preserve_index=False),
    ],
)
def test_data_frames(frame):
    series = read_series(frame)
    assert_array_equal([item.values for item in series.items], VALUES)
    assert list(series.items[1].timestamps) == list(DAYS)


def test_a_data_frame_is_neither_changed_nor_shared():
    frame = WIDE.set_index("day")
    read_series(frame).items[0].values[:] = 0
    pd.testing.assert_frame_equal(frame, WIDE.set_index("day"))
    assert read_series(frame.tea).variates == ("tea",)


def test_standard_input_and_light_imports():
    code = (
        "import sys, timeloom.series.flags, timeloom.series.limits; assert 'pandas' not in sys.modules;"
        "print(timeloom.read_series('-').items[0].length); assert 'torch' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code], input=SAVED["gzip"](WIDE), capture_output=True)
    assert (done.returncode, done.stdout.strip()) == (0, b"40"), done.stderr


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("day,y\n", "no rows"),
        ("day,y\n\n,\n", "no rows"),
        ("a,b\nx,y\nz,w\n", "no column of numbers"),
        (np.random.default_rng(0).bytes(5000), "neither text"),
        (SAVED["gzip"](WIDE)[:-40], "cannot be decompressed"),
        (SAVED["parquet"](WIDE)[:-40], "damaged"),
        (binary(lambda buffer: zipped(buffer, {"a.csv": "1", "b.csv": "2"})), "holds .*a.csv.*b.csv"),
        (binary(lambda buffer: zipped(buffer, {"xl/workbook.xml": "<"})), "workbook cannot be read"),
        ('{"y": 1}\n{"y": \n', "not valid JSON"),
        (with_line(WIDE, 30, "2024-03-01,1,5,2,5"), "row 31 has 5 cells"),
        (csv(WIDE.assign(note="a")).replace(",a\n2024-02-01", ',"a\n2024-02-01'), "row 32 .*quote"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_is_no_table_is_refused(read, content, message):
    with pytest.raises(TimeloomError, match=f"data.csv: .*{message}"):
        read(content)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "sales.csv").touch()
    with pytest.raises(TimeloomError, match=r'no such file.*Did you mean "sales.csv"'):
        read_series(tmp_path / "sale.csv")
    with pytest.raises(TimeloomError, match="folder"):
        read_series(tmp_path)


@pytest.mark.parametrize("way", ["csv", "gzip"])
def test_the_size_limit_counts_uncompressed_bytes(read, monkeypatch, way):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", len(csv(WIDE)) - 10)
    with pytest.raises(TimeloomError, match="past the limit"):
        read(SAVED[way](WIDE))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targte": "tea"}, 'Did you mean "target"'),
        ({"target": "tee"}, 'no column "tee" for --target. Did you mean "tea"'),
        ({"target": "day", "timestamp_column": "day"}, "only one of"),
        ({"duplicates": "avg"}, "mean, sum"),
        ({"encoding": "klingon"}, "--encoding"),
        ({"encoding": "ascii"}, "not ascii"),
        ({"timezone": "Mars/Olympus"}, "--timezone"),
        ({"frequency": "fortnightly"}, "--frequency"),
        ({"delimiter": ";;"}, "--delimiter"),
        ({"season": 0}, "--season"),
        ({"layout": "long"}, "--id-column"),
    ],
)
def test_wrong_options(read, options, message):
    with pytest.raises(TimeloomError, match=message):
        read(csv(WIDE), **options)
