"""A student changes the settings, runs all cells, and then runs some of them again."""

import runpy
import time
from pathlib import Path

import pytest

from epitools.teaching.course import chapter_files
from epitools.teaching.exercises import has_tag
from tools import recording
from tools.kernel import (
    SHOWN,
    PageError,
    ask,
    fresh_kernel,
    is_stderr,
    prepare_kernels,
    shows_sliders,
)
from tools.settings import change, settings_of

pytestmark = pytest.mark.slow
CLAIMS = Path(__file__).parents[1] / "claims"
QUICK_CELL_SECONDS = 1
# A solution must pass its check under any settings. Its wrong answers are chosen for the defaults.
WITHOUT_WRONG_ANSWERS = "__import__('epitools.teaching').teaching.checks.Check.rejects = print"

each_chapter = pytest.mark.parametrize("chapter", chapter_files(), ids=lambda path: path.stem)


def shown_by(client, cell):
    """Run a cell, move its sliders, and give its text and pictures."""
    outputs, _ = ask(client, cell.source)
    assert [output.text for output in outputs if is_stderr(output)] == [], cell.source
    if any(map(shows_sliders, outputs)):
        ask(client, expression=f"{SHOWN}.sweep()")
    return [
        output.get("text") or (output.data.get("text/plain"), hash(output.data.get("image/png")))
        for output in outputs
    ]


def run_all(chapter, values, again_within=0):
    """Run a chapter with other settings, and then again each cell that took under so many seconds.

    They run again from the last to the first, so that each meets all that later cells have done.
    """
    notebook = recording.read(chapter)
    change(notebook, values)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    prepare_kernels()
    with fresh_kernel() as client:
        ask(client, "%matplotlib inline")
        repeated = []
        for cell in [cell for cell in code if not has_tag(cell, "solution")]:
            began = time.perf_counter()
            shown = shown_by(client, cell)
            if time.perf_counter() - began < again_within:
                repeated.append((cell, shown))
        for cell, shown in reversed(repeated):
            again = shown_by(client, cell)
            if not has_tag(cell, "nbval-ignore-output"):  # it shows how long something took
                assert again == shown, f"This cell gave another result:\n{cell.source}"
        ask(client, WITHOUT_WRONG_ANSWERS)
        for cell in [cell for cell in code if has_tag(cell, "solution")]:
            shown_by(client, cell)


def all_changed(chapter):
    """Every setting half way to an end of its range: the first down, the second up, and so on."""
    values = {}
    for place, (name, setting) in enumerate(settings_of(recording.read(chapter)).items()):
        ends = [end for end in (setting.low, setting.high) if end != setting.default]
        end = ends[place % len(ends)]
        halfway = type(end)((setting.default + end) / 2)
        values[name] = end if halfway == setting.default else halfway
    return values


def ends_of_ranges():
    for chapter in chapter_files():
        for name, setting in settings_of(recording.read(chapter)).items():
            for end in sorted({setting.low, setting.high} - {setting.default}):
                yield pytest.param(chapter, {name: end}, id=f"{chapter.stem}-{name}-{end}")


def impossible_settings():
    for chapter in chapter_files():
        for values in runpy.run_path(CLAIMS / f"{chapter.stem}.py")["INFEASIBLE_SETTINGS"]:
            yield pytest.param(chapter, values, id=f"{chapter.stem}-{'-'.join(values)}")


@each_chapter
def test_runs_with_all_settings_changed_and_its_quick_cells_run_again(chapter):
    run_all(chapter, all_changed(chapter), again_within=QUICK_CELL_SECONDS)


@pytest.mark.ranges
@each_chapter
def test_every_cell_runs_again_with_the_same_result(chapter):
    run_all(chapter, {}, again_within=float("inf"))


@pytest.mark.ranges
@pytest.mark.parametrize(("chapter", "values"), list(ends_of_ranges()))
def test_runs_at_the_end_of_a_range(chapter, values):
    run_all(chapter, values)


@pytest.mark.ranges
@pytest.mark.parametrize(("chapter", "values"), list(impossible_settings()))
def test_a_setting_with_no_feasible_plan_is_reported_as_such(chapter, values):
    with pytest.raises(PageError, match=r"(?s)InfeasibleError: No (feasible )?(plan|rule)"):
        run_all(chapter, values)
