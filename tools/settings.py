"""A chapter's settings: the assignments in its cell tagged `parameters`."""

import ast
import re
from typing import NamedTuple

from nbformat import NotebookNode

from epitools.teaching.exercises import has_tag

_ASSIGNMENT = re.compile(r"(\w+) = (\S+)  # (?:.*, )?from (\S+) to (\S+)")


class Setting(NamedTuple):
    default: float
    low: float
    high: float


def settings_cell(notebook: NotebookNode) -> NotebookNode:
    (cell,) = [cell for cell in notebook.cells if has_tag(cell, "parameters")]
    return cell


def settings_of(notebook: NotebookNode) -> dict[str, Setting]:
    """Each setting by name. The ends of its range have the type of its default."""
    settings = {}
    for line in settings_cell(notebook).source.splitlines():
        if not line or line.startswith("#"):
            continue
        if not (found := _ASSIGNMENT.fullmatch(line)):
            raise ValueError(f"Write {line!r} in the form 'R0 = 2.25  # meaning, from 2 to 2.5'.")
        name, *numbers = found.groups()
        default, low, high = (ast.literal_eval(number.replace(",", "")) for number in numbers)
        settings[name] = Setting(default, type(default)(low), type(default)(high))
    return settings


def change(notebook: NotebookNode, values: dict[str, float]) -> None:
    """Edit the cell of settings as a reader would."""
    cell = settings_cell(notebook)
    for name, value in values.items():
        cell.source, count = re.subn(rf"(?m)^{name} = \S+", f"{name} = {value!r}", cell.source)
        if count != 1:
            raise ValueError(f"{name} is not a setting of this chapter.")
