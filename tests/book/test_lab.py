"""A chapter in a real JupyterLab: here, and in an environment made as Binder makes it."""

import re
import shutil
import sys
from pathlib import Path

import pytest
from browser import chromium, jupyterlab, open_notebook, run_all_cells
from fresh import copy_project, make_environment, run

from tools.recording import has_tag, read

ROOT = Path(__file__).parents[2]
CHAPTER = "01-model.ipynb"
pytestmark = [pytest.mark.browser, pytest.mark.slow]


def open_cells():
    cells = read(ROOT / "notebooks" / CHAPTER).cells
    return [
        cell for cell in cells if cell.cell_type == "markdown" and not has_tag(cell, "solution")
    ]


def assert_reads_well(page):
    prose = "\n".join(page.locator(".jp-MarkdownCell .myst").all_inner_texts())
    assert re.findall(r'\{eval\}|\{eq\}|f"\{|:::|:label:|<!--|\$\$|\]\(', prose) == []
    assert "Exercise 3" in prose
    for cell in open_cells():
        for cited in re.findall(r"\[([\w .()]+)\]\(\.\./book/bibliography", cell.source):
            assert cited in prose


def assert_shows_the_stored_numbers(page):
    prose = "\n".join(page.locator(".jp-MarkdownCell .myst").all_text_contents())
    stored = [entry for cell in open_cells() for entry in cell.metadata.get("user_expressions", [])]
    assert stored
    for entry in stored:
        assert entry.result.data["text/plain"].strip("'\"") in prose


def read_run_and_slide(folder, python):
    with jupyterlab(folder, python) as (address, token), chromium() as browser:
        page = open_notebook(browser, address, token, CHAPTER)
        page.locator(".myst", has_text="Exercise 3").wait_for(state="attached")
        assert_reads_well(page)
        assert_shows_the_stored_numbers(page)

        run_all_cells(page)
        assert page.locator("[data-mime-type='application/vnd.jupyter.stderr']").count() == 0
        assert_reads_well(page)

        picture = page.locator("img.widget-image").first
        before = picture.screenshot()
        source = picture.get_attribute("src")
        handle = page.locator(".noUi-handle, .ui-slider-handle").first  # ipywidgets 8, or 7
        at_lowest = handle.get_attribute("aria-valuenow") == handle.get_attribute("aria-valuemin")
        handle.press("End" if at_lowest else "Home")
        page.locator(f"img.widget-image[src='{source}']").wait_for(state="detached")
        picture.evaluate("image => image.decode()")
        assert picture.screenshot() != before


def test_a_slider_changes_the_plot(tmp_path):
    shutil.copy(ROOT / "notebooks" / CHAPTER, tmp_path)
    read_run_and_slide(tmp_path, sys.executable)


@pytest.mark.install
def test_binder_files_alone_give_a_working_lab(tmp_path):
    project = copy_project(tmp_path / "project")
    version = (project / "runtime.txt").read_text("utf-8").strip().removeprefix("python-")
    ours = f"{sys.version_info.major}.{sys.version_info.minor}"
    interpreter = sys.executable if version == ours else shutil.which(f"python{version}")
    if not interpreter:
        pytest.skip(f"runtime.txt names Python {version}, which is not installed")
    python = make_environment(tmp_path / "env", interpreter)
    run(python, "-m", "pip", "install", "--no-compile", "-r", "requirements.txt", cwd=project)
    read_run_and_slide(project / "notebooks", python)
