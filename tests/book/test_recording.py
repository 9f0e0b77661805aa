"""One run of a chapter serves the tests and the book, and nothing stale or faulty gets through."""

import shutil
import sys
from pathlib import Path

import nbformat
import pytest
from small_book import build, code, nbval, prose, write_book

import epitools
from tools import recording, run_chapters
from tools.kernel import PageError

BROKEN_SLIDER = """
from epitools.display.widgets import Slider, explore
explore(lambda ax, n: ax.plot([0, 1 / n]), n=Slider("n", 0, 2, 1, 1))
"""
EXERCISE = "### Exercise 1.1: Guess\n<!-- ex-one -->\n\nWhat is it?"
SOLUTION = "#### Solution\n<!-- ex-one -->\n\nA secret."


def counted(folder):
    """A cell that adds a mark to the file `runs` each time that it is executed."""
    return code(f"with open({str(folder / 'runs')!r}, 'a') as runs:\n    runs.write('|')")


def key(*cells):
    return recording.key_of(nbformat.v4.new_notebook(cells=list(cells)))


def test_the_key_follows_the_code_and_the_numbers_but_not_the_prose():
    first, second, number = code("x = 1"), code("x = 2"), prose("It is 1<!-- {x} -->.")
    usual = key(first, number, second)
    assert key(prose("New words."), first, prose("We find 2<!-- {x} -->!"), second) == usual
    changed = [
        key(first, number, code("x = 3")),
        key(first, prose("It is 1<!-- {x + 1} -->."), second),
        key(first, second, number),
        key(code("x = 1", "solution"), number, second),
    ]
    assert len({usual, *changed}) == 5


def test_the_key_follows_the_library_and_the_installed_versions(tmp_path, monkeypatch):
    library = shutil.copytree(Path(epitools.__file__).parent, tmp_path / "epitools")
    monkeypatch.setattr(epitools, "__file__", str(library / "__init__.py"))
    monkeypatch.setattr("site.getsitepackages", lambda: [tmp_path])
    digest = recording.surroundings.__wrapped__
    (tmp_path / "numpy-2.0.dist-info").mkdir()
    digests = [digest(), digest()]
    (tmp_path / "numpy-2.0.dist-info").rename(tmp_path / "numpy-2.1.dist-info")
    digests.append(digest())
    (library / "kernel/record.py").write_text("", "utf-8")
    assert digests[0] == digests[1] and len({*digests, digest()}) == 3


@pytest.mark.parametrize("damage", ["", '{"key": "cut sho', "[]", "{}"])
def test_a_damaged_record_is_made_again(tmp_path, damage):
    chapter = write_book(tmp_path, [code("x = 1")])
    recording.record_file(chapter).parent.mkdir(parents=True)
    recording.record_file(chapter).write_text(damage, "utf-8")
    assert recording.is_stale(chapter)


@pytest.mark.slow
def test_a_leaked_solution_and_a_broken_slider_fail_and_leave_no_record(tmp_path):
    solved = [prose(SOLUTION, "solution"), code("answer = 1", "solution")]
    cells = [code(BROKEN_SLIDER), prose(EXERCISE), *solved, code("answer + 1")]
    chapter = write_book(tmp_path, cells)
    report = nbval(chapter)
    assert "4 failed" in report
    assert "name 'answer' is not defined" in report
    assert "Drawing failed at n=0" in report
    assert recording.is_stale(chapter)


@pytest.mark.slow
def test_a_false_claim_and_a_stale_number_fail(tmp_path):
    chapter = write_book(tmp_path, [code("x = 2.5"), prose("It is 2.7<!-- {x:.1f} -->.")])
    claims = tmp_path / "tests/claims/01-one.py"
    claims.parent.mkdir(parents=True)
    claims.write_text("def test_a():\n assert x > 3\ndef test_b():\n assert x < 3\n", "utf-8")
    report = nbval(chapter)
    assert "2 failed, 3 passed" in report
    assert "2.7<!-- {x:.1f} --> is now 2.5" in report and "assert x > 3" in report


@pytest.mark.slow
def test_the_book_and_save_use_nbvals_run_until_the_code_changes(tmp_path, monkeypatch):
    def write(value, words):
        cells = [
            counted(tmp_path),
            code(f"x = {value}\nprint('*a* <b>', x)"),
            prose(f"{words} 1,250.0<!-- {{x:,.1f}} -->."),
            code("y = x", "hide-cell"),
            prose(EXERCISE),
            prose(SOLUTION + " It is 0<!-- {2 * x} -->.", "solution", "withheld"),
            code("z = 'another secret'", "solution"),
        ]
        return write_book(tmp_path, cells)

    def page():
        built = build(tmp_path)
        assert built.returncode == 0, built.stderr
        return (tmp_path / "_build/html/notebooks/01-one.html").read_text("utf-8")

    assert "1 failed, 4 passed" in nbval(write(3000, "It is"))  # its numbers are stale
    chapter = write(3000, "We find")
    html = page()
    assert "We find 3,000.0." in html and "*a* &lt;b&gt; 3000" in html
    assert html.count('<details class="admonition hide') == 1
    for part in ("notebooks/01-one.html", "_sources/notebooks/01-one.ipynb", "searchindex.js"):
        assert "secret" not in (tmp_path / "_build/html" / part).read_text("utf-8")

    monkeypatch.setattr(sys, "argv", ["run", str(chapter), "--save", "--text", str(tmp_path)])
    run_chapters.main()
    saved = [cell.source for cell in recording.read(chapter).cells]
    assert saved[3] == "We find 3,000.0<!-- {x:,.1f} -->." and "It is 6000<!--" in saved[6]
    assert "secret" not in chapter.read_text("utf-8")
    assert "#--> output\n*a* <b> 3000\n" in (tmp_path / "01-one.txt").read_text("utf-8")
    assert (tmp_path / "runs").read_text("utf-8") == "|"

    write(4, "We find")
    assert "We find 4.0." in page()
    assert (tmp_path / "runs").read_text("utf-8") == "||"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([code("import warnings; warnings.warn('mind ' + 'this')")], "mind this"),
        ([code("print(1)"), prose("<!-- fig-a: A line. -->\n**Figure.** Lost.")], "fig-a has no"),
    ],
)
def test_standard_error_or_a_lost_figure_fails_the_build(tmp_path, cells, cause):
    write_book(tmp_path, cells)
    built = build(tmp_path)
    assert built.returncode != 0 and cause in built.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        (code("1 / 0"), "ZeroDivisionError"),
        (prose("1<!-- {unknown} -->"), "NameError"),
        (code("import os; os._exit(1)"), "kernel died"),
    ],
)
def test_a_page_that_fails_is_named_and_leaves_no_record(tmp_path, cell, cause):
    chapter = write_book(tmp_path, [cell])
    with pytest.raises(PageError, match=f"(?s)one.ipynb.*{cause}"):
        recording.execute_all([chapter])
    assert recording.is_stale(chapter)


@pytest.mark.slow
def test_a_figure_is_kept_for_the_screen_and_for_print(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")  # as it is while the tests run
    chapter = write_book(
        tmp_path, [code("import matplotlib.pyplot as plt; plt.plot(); plt.show()")]
    )
    recording.execute_all([chapter])
    notebook = recording.read(chapter)
    assert recording.fill(chapter, notebook) == ("", [])
    (figure,) = notebook.cells[1].outputs
    assert {"image/png", "application/pdf"} <= figure.data.keys()
