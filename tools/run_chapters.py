"""Run the chapters whose code has changed, and report their time, memory and slowest widget.

python -m tools.run_chapters --binder                     # every chapter afresh, as on Binder
python -m tools.run_chapters --save notebooks/01-*.ipynb  # before committing a chapter
python -m tools.run_chapters --text DIR --figures DIR     # for reading without a browser
"""

import argparse
import base64
import json
import os
import sys
from pathlib import Path

from epitools.files.atomic import write_atomically
from epitools.teaching.course import chapter_files
from tools import recording, saving, text_numbers
from tools.kernel import PageError

MAX_SECONDS, MAX_MEGABYTES, MAX_WIDGET_SECONDS = 180, 1500, 0.2


def picture_name(index, number):
    return f"cell-{index:02}-{number}.png"


def save_figures(notebook, folder):
    for old in folder.glob("cell-*.png"):
        old.unlink()
    for index, cell in enumerate(notebook.cells):
        for number, output in enumerate(cell.get("outputs", [])):
            if png := output.get("data", {}).get("image/png"):
                write_atomically(folder / picture_name(index, number), base64.b64decode(png))


def as_text(notebook):
    """An executed page as plain text, with its numbers filled in and its pictures named."""
    parts = []
    for index, cell in enumerate(notebook.cells):
        parts.append(" ".join([f"#--- {index} {cell.cell_type}", *cell.metadata.get("tags", [])]))
        parts.append(text_numbers.without_expressions(cell.source))
        for number, output in enumerate(cell.get("outputs", [])):
            data = output.get("data") or {"text/plain": output.text}
            if "image/png" in data:
                parts.append(f"#--> figure {picture_name(index, number)}")
            else:
                kinds = ("text/markdown", "text/latex", "text/plain")
                shown = next((data[kind] for kind in kinds if kind in data), ", ".join(data))
                parts.append(f"#--> output\n{shown.rstrip()}")
    return "\n".join(parts) + "\n"


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("chapters", nargs="*", type=Path, help="default: all of them")
    parser.add_argument("--again", action="store_true", help="run even what has not changed")
    parser.add_argument("--binder", action="store_true", help="again, on one core, to the limits")
    parser.add_argument("--save", action="store_true", help="refresh the numbers and references")
    parser.add_argument("--text", type=Path, metavar="DIR", help="write the chapters there as text")
    parser.add_argument("--figures", type=Path, metavar="DIR", help="write the figures there")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the measurements there")
    options = parser.parse_args()
    options.chapters = options.chapters or chapter_files()
    for page in options.chapters:
        if not page.is_file() or not recording.steps_of(recording.read(page)):
            parser.error(f"{page} is not a page with code")
        if options.save and page.suffix != ".ipynb":
            parser.error(f"--save is for notebooks, and {page} is not one")
    if options.binder:
        if not hasattr(os, "sched_setaffinity"):
            parser.error("--binder keeps to one core, which works on Linux only")
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    return options


def main():
    options = parse_options()
    again = options.again or options.binder
    faults, costs = [], {}
    try:
        recording.execute_all([p for p in options.chapters if again or recording.is_stale(p)])
    except PageError as error:
        faults.append(str(error))

    print("| Chapter | Seconds | CPU seconds | Peak MB | Slowest widget (ms) |")
    print("|---|--:|--:|--:|--:|")
    for page in options.chapters:
        notebook = recording.read(page)
        if not (record := recording.stored(page, notebook)):
            faults.append(f"{page.name} has not run as it now stands.")
            continue
        costs[page.stem] = record["cost"]
        seconds, cpu, megabytes, widget = record["cost"].values()
        print(f"| {page.stem} | {seconds:.0f} | {cpu:.0f} | {megabytes:.0f} | {1e3 * widget:.0f} |")
        over = seconds > MAX_SECONDS or megabytes > MAX_MEGABYTES or widget > MAX_WIDGET_SECONDS
        if options.binder and over:
            faults.append(
                f"{page.name} is over {MAX_SECONDS} s or {MAX_MEGABYTES} MB, "
                f"or has a widget over {1000 * MAX_WIDGET_SECONDS:.0f} ms."
            )
        complaints, _ = recording.fill(page, notebook)
        if complaints:
            faults.append(f"{page.name} wrote on standard error:\n{complaints}")
        if options.figures:
            save_figures(notebook, options.figures / page.stem)
        if options.text:
            write_atomically(options.text / f"{page.stem}.txt", as_text(notebook))
        if options.save:
            saving.save(page, notebook)
    if options.json:
        write_atomically(options.json, json.dumps(costs, indent=1) + "\n")
    if faults:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
