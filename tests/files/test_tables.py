import io

import pytest

from stream_ranker.engine import Limits, Policy
from stream_ranker.files import FileError, read_relevance
from tests.files.support import Endless, read, refusal

CLEAN = "query,item,score\ncafé,007,0.9\ncafé,b,0.25\n42,7,3\n"
EXPECTED = {"café": {"007": 0.9, "b": 0.25}, "42": {"7": 3.0}}
BODY = CLEAN.partition("\n")[2]

SAME = {
    "clean": CLEAN,
    "no header": BODY,
    "no final newline": CLEAN.rstrip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "ctrl-z": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "tabs, no header": BODY.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "blanks": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas, no header": BODY.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'query,item,score\ncafé,007,"0,9"\ncafé,b,"0,25"\n42,7,3\n',
    "all quoted": '"query","item","score"\n"café", "007","0.9" \n"café","b","0.25"\n"42","7","3"\n',
    "blanks and quotes": '"query" "item" "score"\n"café" "007" 0.9\n"café" "b" .25\n42 "7" 3\n',
    "a long unused cell": f"query,item,score,text\n{BODY}".replace("0.9", "0.9," + "x" * 200_000),
    "excel's separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Scores by query and item, May 2025\n\n" + CLEAN,
    "title of the same words": "query item score\n" + CLEAN,
    "padded title": "Export,,\n,,\n" + CLEAN,
    "title, no header": "Export of 3 May\n" + BODY,
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "comments": "# made by hand\n" + CLEAN + "# the end\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters, no header": BODY.replace("\n", ",\n"),
    "reordered": "Score,Item,Query\n0.9,007,café\n0.25,b,café\n3,7,42\n",
    "extra columns": ",id,qid,query,doc_id,rank,rating,label\n0,1,café,x,007,1,0.9,E\n"
    "1,2,café,x,b,2,0.25,S\n2,3,42,y,7,1,3\n",
    "spellings": "Query ID,PRODUCT_ID,Relevance\n" + BODY,
    "more spellings": "QID,DocNo,Rating\n" + BODY,
    "rows apart": "café,b,0.25\n42,7,3\ncafé,007,0.9\n",
    "sorted with its header": "café,007,0.9\ncafé,b,0.25\nquery,item,score\n42,7,3\n",
    "two files joined": CLEAN.replace("42,", "\ufeffquery,item,score\n42,"),
    "percents": "café,007,90%\ncafé,b,25 %\n42,7,3E0\n",
    "trec run": "café Q0 007 1 0.9 tag\ncafé Q0 b 2 0.25 tag\n42 Q0 7 1 3 tag\n",
    "trec run, tabs": "café\tQ0\t007\t1\t  0.9\tx\ncafé\tQ0\tb\t2\t 0.25\tx\n42\tQ0\t7\t1\t3\tx\n",
    "trec run, title": "My best run so far\ncafé 0 007 1 0.9 x\ncafé 0 b 2 0.25 x\n42 0 7 1 3 x\n",
    "trec run, mixed blanks": "café Q0\t007\t1\t0.9\tx\ncafé Q0 b 2 0.25 x\n42\tQ0\t7\t1\t3\tx\n",
    "trec run, header": "qid iter docno rank sim run\ncafé Q0 007 1 0.9 x\ncafé Q0 b 2 0.25 x\n"
    "42 Q0 7 1 3 x\n",
    "qrels": "café 0 007 0.9\ncafé 0 b 0.25\n42 0 7 3\n",
    "qrels, tabs": "café\t0\t007\t0.9\ncafé\t0\tb\t0.25\n42\t0\t7\t3\n",
    "qrels with rounds": "café 1 007 0.9\ncafé 4.5 b 0.25\n42 2 7 3\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_table_as_people_save_it_reads_like_a_clean_one(content):
    assert list(read(content).items()) == list(EXPECTED.items())


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_needs_no_flag(codec, mark):
    assert read((mark + CLEAN).encode(codec)) == EXPECTED


def test_a_code_page_is_named_not_guessed():
    data = CLEAN.encode("cp1252")
    cause = refusal(data)
    assert "line 2: the byte 0xE9" in cause
    assert "--encoding cp1252 if this should read 'café'" in cause
    assert read(data, encoding="cp1252") == EXPECTED
    assert read("q,Щи,1".encode("cp1251"), encoding="cp1251") == {"q": {"Щи": 1}}
    assert read(CLEAN.encode("utf-8-sig"), encoding="cp1252") == EXPECTED


def test_a_code_page_outside_the_ids_does_no_harm():
    assert read("Résumé\nqid,item,score,note\nq,a,1,é\n".encode("cp1252")) == {"q": {"a": 1}}


def test_ids_keep_quotes_newlines_and_scripts():
    table = 'qid,item,score\n#tag,"a,""b""\nc",1\n#tag,27" screen,2\n#tag,赤い靴,3\n#tag,score,4\n'
    assert read(table) == {"#tag": {'a,"b"\nc': 1, '27" screen': 2, "赤い靴": 3, "score": 4}}


@pytest.mark.parametrize(
    ("delimiter", "written", "values"),
    [
        (";", ["1,234", "2"], [1.234, 2]),
        (";", ["1.234", "2,5"], [1234, 2.5]),
        (";", ["1.234", "0.5"], [1.234, 0.5]),
        (";", ["1.234,5", "1 234,5"], [1234.5, 1234.5]),
        (";", ["100.000", "10.000"], [100, 10]),
        ("\t", ["1,234", "0.5"], [1234, 0.5]),
        ("\t", ["1,234", "0,5"], [1.234, 0.5]),
        ("\t", ["1.234", "2"], [1.234, 2]),
        ("\t", ["1,234,567", "1,234"], [1234567, 1234]),
        ("\t", [".5", "\u22121,5E-3"], [0.5, -0.0015]),
        ("\t", ["1.7e308", "5e-324"], [1.7e308, 5e-324]),
    ],
)
def test_the_column_decides_the_decimal_mark(delimiter, written, values):
    table = "".join(f"q{delimiter}{i}{delimiter}{text}\n" for i, text in enumerate(written))
    assert list(read(table, Policy(score_transform="clip"))["q"].values()) == values


@pytest.mark.parametrize("header", ["query,item,score,merit\n", ""])
def test_merit_is_read(header):
    table = header + "q,a,0.9,2.5\nq,b,0.1,0.5\n"
    assert read_relevance(io.BytesIO(table.encode()))["q"].merit_vector().tolist() == [2.5, 0.5]


def test_numbers_for_ids_do_not_make_a_table_with_merit_into_qrels():
    assert read("1 101 0.9 0.9\n1 102 0.8 0.8\n") == {"1": {"101": 0.9, "102": 0.8}}


def test_quotes_among_blanks_hold_blanks_and_quotes():
    table = '"red shoes" "a ""b""" 1\n"red shoes" 15" 2\n'
    assert read(table) == {"red shoes": {'a "b"': 1, '15"': 2}}


def test_columns_can_be_chosen_by_name_or_position():
    table = "Titel\nWert;Suche;Artikel;score\n0,9;q;a;7\n"
    names = {"query": "suche", "item": "Artikel", "score": "Wert"}
    numbers = {"query": "2", "item": 3, "score": 1}
    assert read(table, columns=names) == read(table, columns=numbers) == {"q": {"a": 0.9}}
    assert read("0.9,x,y,q,a\n", columns={"query": "4", "item": "5", "score": "1"}) == {
        "q": {"a": 0.9}
    }
    assert read("query,item,score,ctr\nq,a,1,2\n", columns={"score": "ctr"}) == {"q": {"a": 2}}
    assert "no column 'ctr' among 'query', 'item'" in refusal(CLEAN, columns={"score": "ctr"})


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "it is empty"),
        ("query,item,score\n", "only a header"),
        ("hello\n", "line 1: expected JSON messages, a table"),
        (CLEAN + "café,007,1\n", "line 5: query 'café': item '007' is repeated (first on line 2)"),
        (CLEAN + "42,c,\n", "line 5: query '42': item 'c' has no relevance or score"),
        (CLEAN + "42,c,NaN\n", "line 5: query '42': item 'c' has the score 'NaN'"),
        (CLEAN + "42,c,inf\n", "has the score 'inf'"),
        (CLEAN + "42,c,1e999\n", "not a finite number"),
        (CLEAN + "42,c,true\n", "has the score 'true'"),
        (
            CLEAN + "42,c,-2\n",
            "line 5: query '42': item 'c' has the negative score -2: set score_t",
        ),
        (CLEAN + "42,,1\n", "line 5: query '42': the item id is missing"),
        (CLEAN + "42,c\n", "line 5: expected 3 columns, but '42,c' has 2"),
        (CLEAN + "#tag,c\n", "line 5: expected 3 columns"),
        (CLEAN + "42,c,0,9\n", "line 5: expected 3 columns, but '42,c,0,9' has 4: put a value"),
        (CLEAN + '42,"c,1\n42,d,2\n', "line 5: a quoted value does not end"),
        ('qid,item,score\nq,"a\nb",1\nq,c,x\n', "line 4: query 'q': item 'c'"),
        ("q,a,x\nq,b,1\n", "line 1: query 'q': item 'a' has the score 'x'"),
        ("p,a,\nq,b,1\n", "line 1: "),
        ("p,a\nq,b,1\nq,c,1\n", "line 1: expected 3 columns"),
        ("1 Q0 a\n1 Q0 b 2 1.5 x\n1 Q0 c 3 1 x\n", "line 1: expected 6 columns"),
        ("red shoes a 1\nq b 1\nq c 1\n", "line 1: expected 3 columns"),
        ("red shoes 0 a 1\nq 0 b 1\nq 0 c 1\n", "line 1: expected 4 columns"),
        ("q,a,0,9\nq,b,0,8\n", "cannot tell which of these 4 columns"),
        ("q\ta\t1\t12.5\nq\tb\t2\t9.5\n", "cannot tell which of these 4 columns"),
        ("q,a,-1,5\nq,b,0,7\n", "cannot tell which of these 4 columns"),
        ("301 1 0704.0001 2\n301 2 0704.0002 3\n", "cannot tell which of these 4 columns"),
        ("0,10,101,0.9\n1,10,102,0.8\n", "cannot tell which of these 4 columns"),
        ("q\ta\t1,234\nq\tb\t2\n", "line 1: the score '1,234' can mean 1.234 or 1234: write"),
        ("q;a;1.234\nq;b;987\n", "line 1: the score '1.234' can mean 1.234 or 1234: write"),
        ("Suche,Artikel,Wert\nq,a,1\n", "name it with --query-column and --item-column"),
        ("query,item,ctr\nq,a,1\n", "line 1: found no score column"),
        ("query,item,score,rating\nq,a,1,2\n", "each be the score: choose with --score-column"),
        ("query,item,score,merit\nq,a,2,1\nq,b,1,2\n", "line 2: query 'q': merit must not"),
        (CLEAN + "42," + "x" * 1025 + ",1\n", "max_id_bytes (1024)"),
        (b"PK\3\4....", "Excel workbook"),
        (b"\x1f\x8b\x08...", "gzip"),
        (b"abc\0\1\2", "binary data"),
        (CLEAN + "42,\x1b[2J,x\n", r"item '\x1b[2J'"),
    ],
)
def test_a_fault_is_named_with_its_line(content, words):
    assert words in refusal(content)


def test_a_refusal_names_the_file(tmp_path):
    with pytest.raises(FileError, match=r"gone\.csv: cannot be read: No such file"):
        read_relevance(tmp_path / "gone.csv")
    (path := tmp_path / "bad.csv").write_text("q,a,1\nq,b,x\n")
    with pytest.raises(FileError, match=r"bad\.csv, line 2: "):
        read_relevance(path)


@pytest.mark.parametrize(
    ("start", "piece", "words"),
    [
        (b"", lambda number: b"q,%d,1\n" % number, "line 2001: .*max_items"),
        (b"q,a,1\nq,", lambda _: b"x" * 999, "line 2: .*max_message_bytes"),
        (b'q,a,1\nq,b,1\nq,"', lambda _: b"x" * 999 + b"\n", "line 3: a quoted value"),
    ],
)
def test_limits_stop_the_reading(start, piece, words):
    with pytest.raises(FileError, match=words):
        read_relevance(Endless(start, piece))


def test_limits_can_be_raised():
    table = "".join(f"q,{number},1\n" for number in range(2001))
    assert len(read(table, Policy(), Limits(max_items=2001))["q"]) == 2001
