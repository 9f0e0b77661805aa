"""The conventions of CONTRIBUTING.md, checked without running a chapter."""

import ast
import re
from pathlib import Path

import nbformat
import pytest

from epitools.teaching.course import chapter_files
from tools.colab import for_colab
from tools.recording import INLINE, has_tag

ROOT = Path(__file__).parents[2]


@pytest.fixture(params=chapter_files(), ids=lambda path: path.stem)
def chapter(request):
    return nbformat.read(request.param, as_version=4)


def is_solution(cell):
    return has_tag(cell, "solution")


def is_folded(cell):
    return has_tag(cell, "hide-input") or has_tag(cell, "hide-cell")


def code_cells(chapter):
    return [cell for cell in chapter.cells if cell.cell_type == "code"]


def text(chapter, kind):
    return "\n\n".join(cell.source for cell in chapter.cells if cell.cell_type == kind)


def test_every_chapter_is_in_the_contents():
    listed = re.findall(r"file: notebooks/(\S+)", (ROOT / "_toc.yml").read_text("utf-8"))
    assert listed == [path.stem for path in chapter_files()]


def test_has_the_skeleton(chapter):
    prose = text(chapter, "markdown")
    assert prose.startswith("# ")
    assert re.findall(r"^## (.*)", prose, re.M)[-3:] == ["Summary", "Further reading", "Exercises"]
    assert "explore(" in text(chapter, "code")


def test_only_compared_text_is_committed(chapter):
    for cell in chapter.cells:
        outputs = cell.get("outputs", [])
        assert bool(outputs) == ("nbval-check-output" in cell.metadata.get("tags", []))
        assert all(output.get("name") == "stdout" for output in outputs)
        assert not cell.get("attachments")


def test_numbers_show_before_a_first_run(chapter):
    for cell in chapter.cells:
        stored = [entry.expression for entry in cell.metadata.get("user_expressions", [])]
        assert stored == INLINE.findall(cell.source), "run tools.run_chapters --save"


def test_markup_reads_well_in_jupyterlab(chapter):
    prose = INLINE.sub("", text(chapter, "markdown"))
    assert set(re.findall(r"\{([\w:]+)\}`", prose)) <= {"eq"}


def test_links_and_citations_lead_somewhere(chapter):
    keys = re.findall(r"^@\w+\{(.+),", (ROOT / "book/references.bib").read_text("utf-8"), re.M)
    links = re.findall(r"\]\(([\w./-]+\.(?:md|ipynb))#?([^)]*)\)", text(chapter, "markdown"))
    for file, anchor in links:
        assert (ROOT / "notebooks" / file).is_file()
        if anchor and file.endswith("bibliography.md"):
            assert anchor in keys


def test_of_five_exercises_or_more_three_show_a_solution_and_two_do_not(chapter):
    order = ""  # E for an exercise, s for a cell of a solution that is shown, w for one withheld
    for cell in chapter.cells:
        assert is_solution(cell) or not has_tag(cell, "withheld")
        if is_solution(cell):
            order += "w" if has_tag(cell, "withheld") else "s"
        else:
            order += "E" * cell.source.count("{exercise}")
    assert re.fullmatch("(E[sw]*)+", order)
    shown = order.replace("w", "").count("Es")
    assert shown >= 3 and order.count("E") - shown >= 2, order
    labels = re.findall(r"\{exercise\}.*\n:label: ex-", text(chapter, "markdown"))
    assert len(labels) == order.count("E")


def test_solutions_and_folded_cells_start_folded_in_jupyterlab(chapter):
    for cell in chapter.cells:
        if cell.cell_type == "code" and (is_solution(cell) or is_folded(cell)):
            assert cell.metadata.get("jupyter") == {"source_hidden": True}, "run with --save"
        elif is_solution(cell):
            assert re.fullmatch(r":::\{dropdown\}.*\n:::\s*", cell.source, re.S)


def rejected(node, name):
    """How many wrong answers this code gives to a check, whether one by one or in a loop."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) == f"{name}.rejects":
        return 1
    count = sum(rejected(child, name) for child in ast.iter_child_nodes(node))
    if isinstance(node, ast.For):
        count *= len(node.iter.elts) if isinstance(node.iter, ast.Tuple | ast.List) else 2
    return count


def test_each_check_meets_a_blank_a_right_and_two_wrong_answers(chapter):
    """nbval then runs these calls, and `rejects` raises if a wrong answer gets through."""
    student = "\n".join(cell.source for cell in code_cells(chapter) if not is_solution(cell))
    solved = "\n".join(cell.source for cell in code_cells(chapter) if is_solution(cell))
    checks = re.findall(r"@check\ndef (\w+)", student)
    assert checks
    for name in checks:
        assert f"\n{name}(" in student
        assert re.search(rf"\b{name}\(", solved)
        assert rejected(ast.parse(solved), name) >= 2, name


def test_the_only_visible_asserts_are_in_checks(chapter):
    for cell in code_cells(chapter):
        if not (is_folded(cell) or is_solution(cell)):
            for statement in ast.parse(cell.source).body:
                if "check" not in map(ast.unparse, getattr(statement, "decorator_list", [])):
                    asserts = [it for it in ast.walk(statement) if isinstance(it, ast.Assert)]
                    assert list(map(ast.unparse, asserts)) == []


def test_visible_lines_fit_the_page(chapter):
    printed = [c for c in code_cells(chapter) if not (is_folded(c) or has_tag(c, "withheld"))]
    assert [line for cell in printed for line in cell.source.splitlines() if len(line) > 88] == []


def test_colab_copy_installs_the_library_and_is_plain_markdown(chapter):
    chapter.cells[-1].metadata["tags"] = ["solution", "withheld"]
    kept = [cell for cell in chapter.cells if not has_tag(cell, "withheld")]
    code = text(nbformat.v4.new_notebook(cells=kept), "code")
    copy = nbformat.from_dict(for_colab(chapter, "git+file:///some where"))
    nbformat.validate(copy)
    assert len(copy.cells) == len(kept) + 1
    assert text(copy, "code") == f"%pip install --quiet 'git+file:///some where'\n\n{code}"
    assert not re.findall(r"\{\w+\}`|```\{|:::|:label:|\(eq-", text(copy, "markdown"))


def test_nothing_installs_the_unrelated_package_of_the_same_name():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("book/*.md"), *chapter_files()]:
        assert not re.search(r"pip install ['\"]?epitools(?![-/\w])", page.read_text("utf-8")), page
