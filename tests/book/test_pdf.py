"""The book as `make pdf` prints it, read with Poppler's tools."""

import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import pytest
from small_book import code, prose, write_book

from epitools.teaching.course import chapter_files
from epitools.teaching.exercises import has_tag
from tools.recording import read

ROOT = Path(__file__).parents[2]
BUILT = ROOT / "_build"
RIGHT_MARGIN = 595 - 72  # of A4, in points
pytestmark = [pytest.mark.pdf, pytest.mark.slow]


class Words(NamedTuple):
    """A run of text in one font."""

    page: int
    font: str
    right: int
    text: str


def poppler(*command):
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, f"{done.stderr}Has `make pdf` been run?"
    return done.stdout


@pytest.fixture(scope="module")
def pages():
    return poppler("pdftotext", "-layout", BUILT / "book.pdf", "-").split("\f")


@pytest.fixture(scope="module")
def runs():
    xml = poppler("pdftohtml", "-xml", "-i", "-q", "-zoom", "1", "-stdout", BUILT / "book.pdf")
    tree = ElementTree.fromstring(re.sub(r"[\x00-\x08\x0b-\x1f]", "", xml))
    fonts = {font.get("id"): font.get("family") for font in tree.iter("fontspec")}
    return [
        Words(
            page=int(page.get("number")),
            font=fonts[run.get("font")],
            right=int(run.get("left")) + int(run.get("width")),
            text="".join(run.itertext()),
        )
        for page in tree.iter("page")
        for run in page.iter("text")
    ]


def first_page(pages, heading):
    return next(index for index, page in enumerate(pages) if re.match(rf"\s*{heading}\n", page))


def pages_of(pages, number):
    last = number == len(chapter_files())
    end = first_page(pages, "Appendix A" if last else f"Chapter {number + 1}")
    return pages[first_page(pages, f"Chapter {number}") : end]


def squeezed(text):
    return re.sub(r"\W", "", text)


each_chapter = pytest.mark.parametrize(("number", "file"), list(enumerate(chapter_files(), 1)))


@each_chapter
def test_the_contents_give_a_chapters_page(pages, number, file):
    title = read(file).cells[0].source.splitlines()[0]
    opening = pages_of(pages, number)[0]
    printed_number = opening.split()[-1]
    contents = "".join(pages[: first_page(pages, "Preface")])
    assert squeezed(title) in squeezed(opening)
    assert f"{number}{squeezed(title)}{printed_number}" in squeezed(contents)


@each_chapter
def test_every_figure_is_there(pages, number, file):
    cells = [cell for cell in read(file).cells if not has_tag(cell, "withheld")]
    count = sum("**Figure.**" in cell.source for cell in cells)
    captions = re.findall(r"^ *Fig\. (\d+\.\d+):", "\n".join(pages_of(pages, number)), re.M)
    assert captions == [f"{number}.{place + 1}" for place in range(count)]


def test_every_figure_has_its_picture_and_every_link_its_target(pages):
    figures = (BUILT / "latex/book.tex").read_text("utf-8").split(r"\begin{figure}")[1:]
    assert len(figures) > len(chapter_files())
    for figure in figures:
        assert r"\sphinxincludegraphics" in figure.partition(r"\end{figure}")[0], figure[:300]
    log = (BUILT / "latex/book.log").read_text("utf-8", "replace")
    assert re.findall(r"(?:Missing character|.*[Rr]eference `|.*multiply defined).*", log) == []


@each_chapter
def test_solutions_follow_on_a_new_page_and_folded_code_is_left_out(pages, number, file):
    own = pages_of(pages, number)
    start = next(n for n, page in enumerate(own) if re.match(r"\s*.*\s+[\d.]+ +Solutions\n", page))
    assert "Solution to Exercise" not in "".join(own[:start])
    assert "".join(own[start:]).count("Solution to Exercise") >= 3

    shown, left_out = "", ""
    for cell in read(file).cells:
        if not any(has_tag(cell, tag) for tag in ("hide-input", "hide-cell", "withheld")):
            shown += squeezed(cell.source)
        elif cell.cell_type == "code":
            left_out += cell.source + "\n"
    # Folded code may print its own words, so look for whole statements that hold none.
    statements = map(squeezed, re.findall(r"^[^#'\"\n]+ = [^#'\"\n]+\)$", left_out, re.M))
    telling = {line for line in statements if len(line) > 20 and line not in shown}
    printed = squeezed("".join(own))
    assert telling and [line for line in telling if line in printed] == []


def test_no_markup_is_left_and_equations_are_typeset(runs):
    raw = re.compile(r"\{eval\}|\{eq\}|:::|```|\*\*\w.*\*\*|\$\$|\\[a-z]{3,}|\]\(|<!--|\?\?")
    text = [run for run in runs if "Pagella" in run.font and "Math" not in run.font]
    assert [run for run in text if raw.search(run.text)] == []
    assert [
        run for run in runs if re.search("<Figure size|<animation|<figure with", run.text)
    ] == []
    assert any("∫" in run.text and "Math" in run.font for run in runs)


def test_code_tables_and_equations_fit_the_page(runs):
    ours = [run for run in runs if re.search("Pagella|Heros|SansMono", run.font)]
    assert ours and [run for run in ours if run.right > RIGHT_MARGIN + 15] == []


SCREEN_OUTPUTS = """
import matplotlib.pyplot as plt
import pandas as pd
from IPython.display import display

from epitools.display.maps import animate
from epitools.studies import covid

rows = pd.MultiIndex.from_product([["north & $outh"], ["young", "old_er"]], names=["where", "who"])
columns = pd.MultiIndex.from_product([["50% ≤ κ₂"], ["low", "high"]])
display(pd.DataFrame([[1.5, -2.5], [3.5, 4.5]], rows, columns), covid.model())
figure, ax = plt.subplots(figsize=(2, 1))
film = animate(figure, ax.axvline, range(3))
plt.close()
film
"""


def test_tables_diagrams_animations_and_symbols_have_a_printed_form(tmp_path):
    write_book(tmp_path, [prose("If μ₂ ≥ R₀ → ✓, then ½ × 10⁻³ ≈ θ."), code(SCREEN_OUTPUTS)])
    done = subprocess.run([sys.executable, tmp_path / "tools/make_pdf.py"], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    pdf = tmp_path / "_build/book.pdf"
    text = poppler("pdftotext", "-layout", pdf, "-")
    assert re.search(r"north & \$outh +young +1\.5 +-2\.5\s+old_er +3\.5 +4\.5", text)
    assert "✓" in text and "vaccination" in text  # the second is in the diagram's legend
    assert re.search(r"image +180 +90 ", poppler("pdfimages", "-list", pdf))


def test_missing_tools_are_named_with_a_way_to_get_them(tmp_path):
    command = [sys.executable, ROOT / "tools/make_pdf.py"]
    done = subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 1
    assert "needs xelatex, latexmk" in done.stderr and "apt-get install" in done.stderr
