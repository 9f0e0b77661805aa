"""Windows reads, writes and redirects text in a code page such as cp1252, and not in UTF-8."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("epitools", "notebooks", "book", "tools", "benchmarks", "tests")
#: How many arguments each has if its encoding is given by position.
WITH_ENCODING = {"read_text": 1, "write_text": 2}


def lines_without_encoding(code):
    for call in ast.walk(ast.parse(code)):
        if not isinstance(call, ast.Call) or any(k.arg == "encoding" for k in call.keywords):
            continue
        if len(call.args) < WITH_ENCODING.get(getattr(call.func, "attr", None), 0):
            yield call.lineno
        elif getattr(call.func, "id", None) == "open":
            if len(call.args) < 2 or "b" not in ast.unparse(call.args[1]):
                yield call.lineno


def test_the_check_tells_a_missing_encoding():
    code = "a.read_text()\na.read_text('utf-8')\na.write_text(b)\nopen(a)\nopen(a, 'rb')"
    assert sorted(lines_without_encoding(code)) == [1, 3, 4]


@pytest.mark.parametrize("folder", FOLDERS)
def test_no_text_file_is_left_to_the_systems_encoding(folder):
    sources = {path: path.read_text("utf-8") for path in (ROOT / folder).rglob("*.py")}
    for path in (ROOT / folder).glob("*.ipynb"):
        cells = nbformat.read(path, as_version=4).cells
        sources[path] = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    assert sources
    opening = {p: code for p, code in sources.items() if re.search(r"_text\(|open\(", code)}
    assert not [(p.name, n) for p, code in opening.items() for n in lines_without_encoding(code)]


def printed(*arguments, cwd):
    """What Python prints into a cp1252 pipe, with any use of the default encoding as an error."""
    strict = ["-X", "warn_default_encoding", "-W", "error::EncodingWarning:epitools"]
    settings = os.environ | {"PYTHONIOENCODING": "cp1252", "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, *strict, *arguments], cwd=cwd, env=settings, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode("cp1252")
    return done.stdout.decode("cp1252")


@pytest.mark.slow
def test_the_readme_example_and_its_parts_print_in_cp1252(tmp_path, example_on):
    example = example_on("README.md")
    example += """
unsure = problem.replace(uncertainty=et.Uncertainty({"beta": (0.28, 0.32)}, draws=500))
checked = unsure.check(result.plan)
print(sir, problem, result.plan, result.run, result.exact, unsure, checked, checked.risk)
"""
    assert printed("-c", example, cwd=tmp_path).isascii()  # and so in every other code page too


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "reproduce no-intervention --out Αθήνα",
        "forecast κλίνες.csv --column κλίνες --population 5e6 --out Αθήνα",
        "course Αθήνα",
    ],
)
def test_commands_take_names_that_cp1252_cannot_print(tmp_path, command):
    days = pd.date_range("2021-01-01", periods=30, name="date")
    pd.Series(200, days, name="κλίνες").to_csv(tmp_path / "κλίνες.csv")
    assert printed("-m", "epitools", *command.split(), cwd=tmp_path)
    assert any((tmp_path / "Αθήνα").iterdir())
