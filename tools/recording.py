"""Execute a page once, and keep all that the book needs from that one run.

That is each code cell's outputs, the value of each number in the text, and the frames of each
figure with sliders. They are stored under _build/executed with a hash of all that they depend on.
nbval's pass makes such a record (pytest_chapters.py), and so does `execute`.
"""

import ast
import functools
import hashlib
import json
import os
import site
import sys
import time
from collections import defaultdict, deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import nbformat

import epitools
from epitools.files.atomic import write_atomically
from epitools.parallel import cores
from epitools.teaching.course import handout
from epitools.teaching.exercises import has_tag
from tools import text_numbers
from tools.kernel import (
    FIGURES,
    SHOWN,
    PageError,
    ask,
    fresh_kernel,
    is_stderr,
    joined,
    prepare_kernels,
    shows_sliders,
)

FRAME_SECONDS = 10  # of CPU, for the frames of one figure
CPU = "sum(__import__('os').times()[:4])"
PEAK = "__import__('resource').getrusage(0).ru_maxrss" if os.name == "posix" else "0"


class Step(NamedTuple):
    """A code cell or the expression for a number in the text, and the index of its cell."""

    kind: str
    source: str
    index: int


def read(page, text=None):
    """A chapter with its solutions, or a page of Markdown with any code cells, as a notebook."""
    if page.suffix == ".ipynb":
        return nbformat.reads(json.dumps(handout(page, solutions=True)), as_version=4)
    from myst_nb.core.read import read_myst_markdown_notebook  # slow to import

    return read_myst_markdown_notebook(text or page.read_text("utf-8"), add_source_map=True)


def steps_of(notebook):
    """What to run. Solutions come last, so that no other cell can depend on one."""
    steps = []
    for index, cell in enumerate(notebook.cells):
        if cell.cell_type == "code":
            steps.append(Step("code", cell.source, index))
        else:
            steps += [Step("number", code, index) for code in text_numbers.expressions(cell.source)]
    return sorted(steps, key=lambda step: has_tag(notebook.cells[step.index], "solution"))


@functools.cache
def surroundings():
    """A hash of the library's source, these tools, Python and the installed versions."""
    digest = hashlib.sha256(sys.version.encode())
    for folder in (Path(epitools.__file__).parent, Path(__file__).parent):
        for file in sorted(folder.rglob("*.py")):
            digest.update(file.relative_to(folder).as_posix().encode() + file.read_bytes())
    for folder in (*site.getsitepackages(), site.getusersitepackages()):
        for installed in sorted(Path(folder).glob("*.*-info")):  # named with their versions
            digest.update(installed.name.encode())
    return digest.hexdigest()


def key_of(notebook):
    """Changes with anything that may change what a page computes, but not with its prose."""
    work = [(step.kind, step.source) for step in steps_of(notebook)]
    return hashlib.sha256(json.dumps([surroundings(), work]).encode()).hexdigest()


def book_of(page):
    """The root of the book that a page belongs to, if any."""
    folders = page.resolve().parents
    return next((folder for folder in folders if (folder / "_config.yml").exists()), None)


def record_file(page):
    return (book_of(page) or page.parent) / "_build/executed" / f"{page.name}.json"


def stored(page, notebook):
    """The record of this very code, or None."""
    try:
        record = json.loads(record_file(page).read_text("utf-8"))
        return record if record["key"] == key_of(notebook) else None
    except (FileNotFoundError, ValueError, TypeError, KeyError):  # absent or damaged
        return None


class Recording:
    """Follows a kernel through a page. Whoever runs the code cells hands their outputs to `add`.

    The numbers and the frames are computed in between, and the last step stores the record.
    """

    def __init__(self, page, client):
        self.page, self.notebook, self.client = page, read(page), client
        self.waiting = deque(steps_of(self.notebook))
        self.results = []
        self.began = time.perf_counter()
        # The frames are the book's cost and not a reader's, so they will be taken off again.
        self.cost = {"seconds": 0.0, "cpu_seconds": 0.0, "megabytes": 0.0, "widget_seconds": 0.0}
        ask(client, FIGURES)
        self._go_on()

    def expects(self, cell):
        return bool(self.waiting) and self.notebook.cells[self.waiting[0].index].id == cell.id

    def finish(self):
        """Run the code cells that are left."""
        while self.waiting:
            outputs, _ = ask(self.client, self.waiting[0].source)
            self.add(outputs)

    def add(self, outputs):
        """Take the outputs of the next code cell, and go on to the one after."""
        self.waiting.popleft()
        result = {"outputs": list(outputs)}
        for shown in filter(shows_sliders, outputs):
            printed, result["film"] = self._film()
            shown["data"]["application/pdf"] = result["film"].pop("still")
            result["outputs"] += [output for output in printed if is_stderr(output)]
        self.results.append(result)
        self._go_on()

    def _measure(self, expression):
        return float(ask(self.client, expression=expression)[1])

    def _film(self):
        began, cpu = time.perf_counter(), self._measure(CPU)
        ask(self.client, expression="__import__('gc').collect()")  # or one may land in the sweep
        slowest = self._measure(f"{SHOWN}.sweep()")
        printed, film = ask(self.client, expression=f"repr({SHOWN}._film({FRAME_SECONDS}))")
        self.cost["widget_seconds"] = max(self.cost["widget_seconds"], slowest)
        self.cost["seconds"] -= time.perf_counter() - began
        self.cost["cpu_seconds"] -= self._measure(CPU) - cpu
        return printed, ast.literal_eval(ast.literal_eval(film))

    def _go_on(self):
        while self.waiting and self.waiting[0].kind == "number":
            outputs, value = ask(self.client, expression=self.waiting.popleft().source)
            self.results.append({"outputs": outputs, "value": value})
        if not self.waiting:
            self.cost["seconds"] += time.perf_counter() - self.began
            self.cost["cpu_seconds"] += self._measure(CPU)
            unit = 1 if sys.platform == "darwin" else 1024
            self.cost["megabytes"] = self._measure(PEAK) * unit / 1e6
            record = {"key": key_of(self.notebook), "cost": self.cost, "results": self.results}
            write_atomically(record_file(self.page), json.dumps(record))


def execute(page):
    """Run a page and store its record."""
    with fresh_kernel() as client:
        if page.suffix == ".md":  # unlike a chapter, such a page may import these tools
            ask(client, f"__import__('sys').path.append({str(Path(__file__).parents[1])!r})")
        Recording(page, client).finish()


def is_stale(page):
    notebook = read(page)
    return bool(steps_of(notebook)) and not stored(page, notebook)


def execute_all(pages, done=lambda page: None):
    """Execute pages, one on each core. A page that fails does not stop the others."""
    prepare_kernels()

    def attempt(page):
        try:
            execute(page)
        except PageError as error:
            return f"{page.name}: {error}"
        done(page)

    with ThreadPoolExecutor(cores()) as pool:
        failures = list(filter(None, pool.map(attempt, pages)))
    if failures:
        raise PageError("\n\n".join(failures))


def fill(page, notebook):
    """Put a page's record into its notebook.

    Code cells get their outputs and, if they show sliders, a `film` in their metadata. The numbers
    in the text get their computed values. Gives what was written on standard error, and a message
    for each number that was stale.
    """
    steps = steps_of(notebook)
    record = stored(page, notebook) if steps else {"results": []}
    if record is None:
        raise PageError(f"{page.name} changed after it was executed. Try again.")
    complaints, values = "", defaultdict(list)
    for step, result in zip(steps, nbformat.from_dict(record["results"]), strict=True):
        cell = notebook.cells[step.index]
        complaints += "".join(output.text for output in result.outputs if is_stderr(output))
        if step.kind == "number":
            values[step.index].append(result.value)
            continue
        cell.outputs = joined([out for out in result.outputs if not is_stderr(out)])
        if "film" in result:
            cell.metadata["film"] = result.film
    stale = []
    for index, computed in values.items():
        cell = notebook.cells[index]
        stale += text_numbers.stale(cell.source, computed)
        cell.source = text_numbers.refreshed(cell.source, computed)
    return complaints, stale
