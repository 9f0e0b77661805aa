"""A book of one chapter, with the real book's settings."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from epitools.teaching.course import solutions_file
from epitools.teaching.exercises import has_tag

ROOT = Path(__file__).parents[2]
KERNEL = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}


def code(source, *tags):
    return new_code_cell(source, metadata={"tags": list(tags)})


def prose(source, *tags):
    return new_markdown_cell(source, metadata={"tags": list(tags)})


def write_book(folder, cells):
    """Write the book, or write it again with other cells. Gives the chapter's file."""
    for part in ("book/_ext", "book/_static", "tools"):
        shutil.copytree(ROOT / part, folder / part, dirs_exist_ok=True)
    shutil.copy(ROOT / "_config.yml", folder)
    (folder / "book/references.bib").touch()
    (folder / "_toc.yml").write_text("format: jb-book\nroot: notebooks/01-one\n", "utf-8")
    chapter = folder / "notebooks/01-one.ipynb"
    own = [cell for cell in cells if not has_tag(cell, "solution")]
    solved = [cell for cell in cells if has_tag(cell, "solution")]
    for file, part in [(chapter, [prose("# One"), *own]), (solutions_file(chapter), solved)]:
        file.parent.mkdir(parents=True, exist_ok=True)
        nbformat.write(new_notebook(cells=part, metadata=KERNEL), file)
    return chapter


def build(folder, **variables):
    command = [Path(sys.executable).with_name("jupyter-book"), "build", "-W", folder]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


def nbval(chapter):
    """What pytest prints for a chapter, under the project's settings."""
    settings = ["-c", ROOT / "pyproject.toml", "-p", "no:cacheprovider"]
    command = [sys.executable, "-m", "pytest", *settings, chapter]
    return subprocess.run(command, capture_output=True, text=True).stdout
