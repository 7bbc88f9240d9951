import re
from pathlib import Path

from stream_ranker import expohedron

MANUAL = (Path(__file__).parents[2] / "docs" / "method.md").read_text(encoding="utf-8")


def test_the_example_prints_what_the_manual_shows(capsys):
    code, output = re.findall(r"```\w+\n(.*?)```", MANUAL, re.DOTALL)
    exec(code, {})
    assert capsys.readouterr().out == output


def test_the_manual_names_everything_public():
    assert [name for name in expohedron.__all__ if f"`{name}" not in MANUAL] == []
