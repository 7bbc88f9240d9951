"""Compressed files, Parquet and Excel."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import tracemalloc
import zipfile
from decimal import Decimal

import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from stream_ranker.files import FileError
from stream_ranker.files.streams import zstd
from tests.files.support import Pipe, contents, read, refusal, scores, sent

CSV = "query,item,score\ncafé,007,0.9\ncafé,b,0.25\n42,7,3\n"
JSON = '{"café": {"007": 0.9, "b": 0.25}, "42": {"7": 3}}'
EXPECTED = {"café": {"007": 0.9, "b": 0.25}, "42": {"7": 3.0}}
CELLS = [["café", "007", 0.9], ["café", "b", 0.25], [42, 7, 3]]
HEADER = ["query", "item", "score"]
COLUMNS = {"query": ["café", "café", "42"], "item": ["007", "b", "7"], "score": [0.9, 0.25, 3]}

each_compression = pytest.mark.parametrize(
    "module", [gzip, bz2, lzma, zstd], ids=["gzip", "bzip2", "xz", "zstd"]
)


def as_parquet(columns, **options):
    parquet.write_table(pa.table(columns), file := io.BytesIO(), **options)
    return file.getvalue()


def as_workbook(cells=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for name, value in (cells or {}).items():
        sheet[name] = value
    book.save(file := io.BytesIO())
    return file.getvalue()


@each_compression
def test_anything_may_be_compressed(module):
    for data in (CSV.encode(), JSON.encode("utf-16"), as_parquet(COLUMNS)):
        assert read(module.compress(data)) == read(Pipe(module.compress(data))) == EXPECTED
    halves = module.compress(CSV.encode()[:30]) + module.compress(CSV.encode()[30:])
    assert read(halves) == EXPECTED


@each_compression
def test_a_file_that_is_cut_short_gives_no_part_of_itself(module):
    assert "damaged or cut short" in refusal(module.compress(CSV.encode())[:-3])


@each_compression
def test_too_much_is_refused_before_a_row_is_kept(module):
    rows = module.compress(b"".join(b"%d,a,1\n" % number for number in range(20_000)))
    data = rows + module.compress(bytes(1 << 20)) * 40
    tracemalloc.start()
    try:
        with pytest.raises(FileError, match=r"more than 33,554,432 bytes.*--max-unpacked-bytes"):
            contents(Pipe(data, 1 << 16), max_unpacked_bytes=32 << 20)
        assert tracemalloc.get_traced_memory()[1] < 16 << 20  # xz's dictionary is half of that
    finally:
        tracemalloc.stop()


def test_the_limit_is_exact_and_spares_plain_text():
    size, packed = len(CSV.encode()), gzip.compress(CSV.encode())
    assert contents(packed, max_unpacked_bytes=size).queries
    assert contents(Pipe(CSV.encode()), max_unpacked_bytes=1).queries
    with pytest.raises(FileError, match="unpacks to more"):
        contents(packed, max_unpacked_bytes=size - 1)


ITEMS = [[{"id": i, "score": s} for i, s in items.items()] for items in EXPECTED.values()]
MAPS = pa.array([list(i.items()) for i in EXPECTED.values()], pa.map_(pa.string(), pa.float64()))
NANOSECONDS = pa.array([1, 2**62 + 1], pa.timestamp("ns", "Europe/Oslo"))
TIMES = {
    "at": NANOSECONDS,
    "history": pa.ListArray.from_arrays([0, 1, 2], pa.StructArray.from_arrays([NANOSECONDS], "t")),
    "by": pa.MapArray.from_arrays([0, 1, 2], ["a", "b"], pa.array([1, 3], pa.duration("ns"))),
    "until": pa.array([2**31 - 1, -(2**31)], pa.date32()),
}


def encoded(encoding):
    columns = {"query": encoding, "item": encoding, "score": "BYTE_STREAM_SPLIT"}
    return as_parquet(COLUMNS, use_dictionary=False, column_encoding=columns)


SAME = {
    "delta": lambda: encoded("DELTA_BYTE_ARRAY"),
    "delta lengths": lambda: encoded("DELTA_LENGTH_BYTE_ARRAY"),
    "times that Python lacks": lambda: as_parquet({"qid": list(EXPECTED), "docs": ITEMS} | TIMES),
    "binary ids in lists": lambda: as_parquet(
        {
            "qid": [query.encode() for query in EXPECTED],
            "docs": [[item | {"id": item["id"].encode()} for item in items] for items in ITEMS],
        }
    ),
    "parquet": lambda: as_parquet(COLUMNS),
    "row groups": lambda: as_parquet(COLUMNS, row_group_size=1, compression="zstd"),
    "other types": lambda: as_parquet(
        {
            "when": [datetime.date.min] * 3,
            "vector": [[1.0]] * 3,
            "Rating": [Decimal("0.90"), Decimal("0.25"), Decimal(3)],
            "QID": pa.array(COLUMNS["query"]).dictionary_encode(),
            "doc.id": [item.encode() for item in COLUMNS["item"]],
        }
    ),
    "lists of items": lambda: as_parquet({"query_id": list(EXPECTED), "items": ITEMS}),
    "maps of items": lambda: as_parquet({"qid": list(EXPECTED), "docs": MAPS}),
    "workbook": lambda: as_workbook(a=[HEADER, *CELLS]),
    "no header": lambda: as_workbook(a=CELLS),
    "title and margin": lambda: as_workbook(
        a=[[], [None, "Scores"], [], *([None, *row] for row in [HEADER, *CELLS])]
    ),
    "numbers as text": lambda: as_workbook(a=[HEADER, ["café", "007 ", "0,9"], [], *CELLS[1:]]),
}


@pytest.mark.parametrize("make", SAME.values(), ids=SAME)
def test_typed_tables_read_like_text(make):
    found = contents(make())
    assert (scores(found.queries), found.warnings) == (EXPECTED, [])


def test_typed_tables_come_from_a_pipe_or_a_path(tmp_path):
    for data in (as_parquet(COLUMNS), as_workbook(a=CELLS)):
        (path := tmp_path / "scores").write_bytes(data)
        assert read(Pipe(data, 999)) == read(path) == EXPECTED


def test_a_stored_number_has_no_decimal_mark_to_guess():
    assert read(as_workbook(a=[["q", "a", 1.234], ["q", "b", "2,5"]])) == {
        "q": {"a": 1.234, "b": 2.5}
    }


def test_parquet_keeps_long_ids_providers_and_weights():
    data = as_parquet(
        {"qid": [1, 1], "id": [2**62 + 1, 5], "score": [1, 1], "brand": [7, None], "freq": [3, 3]}
    )
    assert sent(data, columns={"provider": "brand"})[0]["items"] == [
        {"id": str(2**62 + 1), "score": 1, "provider": "7"},
        {"id": "5", "score": 1},
    ]
    assert contents(data).weights == {"1": 3}
    [warning] = contents(as_parquet({"qid": ["q"], "sku": [501.0], "score": [1]})).warnings
    assert "the column 'sku' has item ids such as '501.0'" in warning


def test_the_sheet_that_was_read_is_named_and_can_be_chosen():
    data = as_workbook(Notes=[["Read me"]], Empty=[], May=[HEADER, *CELLS], June=[["q", "a", 1]])
    found = contents(data)
    assert scores(found.queries) == EXPECTED
    assert found.warnings == ["only the sheet 'May' was read, of 4: choose another with --sheet"]
    assert scores(contents(data, sheet="June").queries) == {"q": {"a": 1}}
    with pytest.raises(FileError, match="no sheet 'July' among 'Notes', 'Empty'"):
        contents(data, sheet="July")


def zipped(name):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(name, CSV)
    return file.getvalue()


FAULTS = {
    "row 3: query 'café': item 'b' has the score NaN.*--skip-unscored": lambda: as_parquet(
        {"query": ["42", "café", "café"], "item": ["7", "a", "b"], "score": [1, 1, float("nan")]}
    ),
    "found no score column among 'query', 'item'": lambda: as_parquet({"query": [1], "item": [1]}),
    "cannot be read as Parquet": lambda: as_parquet(COLUMNS)[:-9],
    # A column is marked as required, against its statistics. That aborts pyarrow 27.
    "cannot be read as Parquet: ": lambda: as_parquet(COLUMNS).replace(
        b"%\x02\x18\x05query", b"%\x00\x18\x05query"
    ),
    "cannot be read as Parquet: .*CRC": lambda: as_parquet(
        COLUMNS, write_page_checksum=True, compression="none"
    ).replace(b"007", b"008", 1),
    r"row 6: .*'007' is repeated \(first on row 3\)": lambda: as_workbook(
        a=[[], HEADER, *CELLS, CELLS[0]]
    ),
    "row 2: .*only 15 digits": lambda: as_workbook(a=[HEADER, ["q", 640000000000000001, 1]]),
    "row 2: .*stored as a date": lambda: as_workbook(a=[HEADER, ["q", datetime.date.today(), 1]]),
    "reaches to the cell XFD1048576": lambda: as_workbook({"XFD1048576": 1}, a=CELLS),
    "in the sheet 'a', found no score": lambda: as_workbook(a=[["query", "item", "x"], *CELLS]),
    "row 2: the score '1.200' can mean": lambda: as_workbook(
        a=[["q", "a", 3], ["q", "b", "1.200"]]
    ),
    "it is empty": lambda: as_workbook(a=[]),
    "cannot be read as an Excel workbook": lambda: as_workbook(a=CELLS)[:-30],
    "cannot be read as an Excel": lambda: b"\xd0\xcf\x11\xe0" + bytes(600),
    "a ZIP archive, but no Excel workbook": lambda: zipped("scores.csv"),
}


@pytest.mark.parametrize(("words", "make"), FAULTS.items(), ids=range(len(FAULTS)))
def test_a_fault_is_named(words, make):
    with pytest.raises(FileError, match=words):
        read(make())


def test_the_limit_holds_for_what_parquet_and_excel_compress():
    constant = as_parquet({name: pa.repeat(1, 100_000) for name in HEADER})
    assert len(constant) < 10_000
    for data in (constant, as_workbook(a=[["q", str(n) * 9_000, 1] for n in range(20)])):
        with pytest.raises(FileError, match="unpacks to more than 100,000 bytes"):
            contents(data, max_unpacked_bytes=100_000)


def test_the_limit_holds_for_text_that_parquet_stores_as_differences():
    columns = {"query": ["q" * 200] * 1_000, "item": list(map(str, range(1_000)))}
    delta = {"use_dictionary": False, "column_encoding": {"query": "DELTA_BYTE_ARRAY"}}
    with pytest.raises(FileError, match="unpacks to more than 100,000 bytes"):
        contents(as_parquet(columns | {"score": [1] * 1_000}, **delta), max_unpacked_bytes=100_000)


def test_a_large_parquet_column_that_is_not_read_does_not_count():
    data = as_parquet(COLUMNS | {"text": [str(number) * 200_000 for number in range(3)]})
    assert scores(contents(data, max_unpacked_bytes=100_000).queries) == EXPECTED
    with pytest.raises(FileError, match="unpacks to more"):
        contents(data, max_unpacked_bytes=100_000, columns={"provider": "text"})


def test_without_the_extra_the_refusal_says_what_to_install(monkeypatch):
    files = as_parquet(COLUMNS), as_workbook(a=CELLS)
    for module in ("pyarrow", "python_calamine"):
        monkeypatch.setitem(sys.modules, module, None)
    assert all("pip install 'stream-ranker[tables]'" in refusal(data) for data in files)
