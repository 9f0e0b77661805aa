"""Find a chapter's exercises, and take their cells apart. CONTRIBUTING.md gives their form."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from epitools.checks import InputError

Cell = dict[str, Any]

_OPENING = re.compile(r"^(?=[`:]{3,}\{exercise\})", re.MULTILINE)
_LABEL = re.compile(r".*\n(?::.*\n)*?:label: *([\w-]+)\s", re.ASCII)
_DROPDOWN = re.compile(r"\A:::\{dropdown\}[^\n]*\n(.*)\n:::\s*\Z", re.DOTALL)


def text_of(cell: Cell) -> str:
    return "".join(cell["source"])


def unfolded_text(cell: Cell) -> str:
    """A solution's text, without the dropdown that hides it in JupyterLab."""
    return _DROPDOWN.sub(r"\1", text_of(cell))


def is_solution(cell: Cell) -> bool:
    """Whether a cell is kept from students."""
    return not {"solution", "withheld"}.isdisjoint(cell["metadata"].get("tags", []))


@dataclass
class Exercise:
    """The cells from one `{exercise}` up to the next."""

    label: str
    question: list[Cell] = field(default_factory=list)
    solution: list[Cell] = field(default_factory=list)


class CodeExercise(NamedTuple):
    """The parts of a code exercise, as source text."""

    blank: str  # what the student fills in
    solved: str  # what defines the same names rightly
    test: str  # the check, and a call of it that a blank fails


def split_chapter(cells: list[Cell]) -> tuple[list[Cell], list[Exercise]]:
    """The cells before the first exercise, and the exercises."""
    body: list[Cell] = []
    exercises: list[Exercise] = []
    for number, cell in _one_exercise_a_cell(cells):
        if cell["cell_type"] == "markdown" and _OPENING.match(text_of(cell)):
            label = _LABEL.match(text_of(cell))
            if not label or label[1] in [earlier.label for earlier in exercises]:
                raise InputError(
                    f"an exercise in cell {number} needs a label of its own. Put a line such as "
                    "':label: ex-growth' under its title."
                )
            exercises.append(Exercise(label[1]))
        if exercises:
            (exercises[-1].solution if is_solution(cell) else exercises[-1].question).append(cell)
        elif is_solution(cell):
            raise InputError(f"cell {number} is a solution. Move it below its exercise.")
        else:
            body.append(cell)
    return body, exercises


def _one_exercise_a_cell(cells: list[Cell]) -> Iterator[tuple[int, Cell]]:
    """Each cell with its number. Text is cut where an exercise opens, to make room for answers."""
    for number, cell in enumerate(cells):
        if cell["cell_type"] != "markdown":
            yield number, cell
            continue
        for place, text in enumerate(filter(str.strip, _OPENING.split(text_of(cell)))):
            yield number, {**cell, "id": f"{cell['id']}-{place}", "source": [text.strip()]}


def split_code(cell: Cell, exercise: Exercise) -> CodeExercise | None:
    """The parts of a student's code cell, or None if it leaves nothing to fill in."""
    lines, statements = _parse(text_of(cell), exercise)
    checks = [each for each in statements if _is_check(each)]
    blanks = [each for each in statements if _is_blank(each)]
    if not checks and not blanks:
        return None
    if len(checks) != 1 or not blanks or blanks[-1].lineno > checks[0].lineno:
        raise InputError(
            f"the student's cell of {exercise.label} must hold a blank (a function that raises "
            "NotImplementedError, or `name = ...`), and below it one function marked @check."
        )

    (check,), call = checks, statements[-1]
    assert isinstance(check, ast.FunctionDef)
    if not lines[call.lineno - 1].startswith(f"{check.name}("):
        raise InputError(f"end the student's cell of {exercise.label} with {check.name}(...).")
    lines[call.lineno - 1] = lines[call.lineno - 1].replace("(", ".require(", 1)

    cut = _first_line(check)
    wanted = set().union(*map(_names_defined, blanks))
    solved = _solved(exercise, check.name, wanted)
    return CodeExercise("\n".join(lines[:cut]).strip(), solved, "\n".join(lines[cut:]).strip())


def _solved(exercise: Exercise, check: str, wanted: set[str]) -> str:
    """The solution's code, up to where it first uses the check."""
    code = [text_of(cell) for cell in exercise.solution if cell["cell_type"] == "code"]
    lines, statements = _parse("\n\n".join(code), exercise)
    missing = set(wanted)
    for statement in statements:
        if any(isinstance(node, ast.Name) and node.id == check for node in ast.walk(statement)):
            if not missing:
                return "\n".join(lines[: _first_line(statement)]).strip()
            break
        missing -= _names_defined(statement)
    raise InputError(
        f"{exercise.label} needs a code cell tagged 'solution' that defines "
        f"{', '.join(sorted(wanted))}, and then calls {check}(...)."
    )


def _parse(code: str, exercise: Exercise) -> tuple[list[str], list[ast.stmt]]:
    try:
        return code.split("\n"), ast.parse(code).body
    except SyntaxError as error:
        line = (error.text or "").strip()
        raise InputError(f"write {exercise.label} in plain Python, unlike {line!r}.") from None


def _first_line(statement: ast.stmt) -> int:
    """The index of a statement's first line, which may be a decorator's."""
    return min(node.lineno for node in [statement, *getattr(statement, "decorator_list", [])]) - 1


def _is_check(statement: ast.stmt) -> bool:
    return "check" in map(ast.unparse, getattr(statement, "decorator_list", []))


def _is_blank(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.Assign):
        return any(ast.unparse(node) == "..." for node in _entries(statement.value))
    raised = (ast.unparse(node) for node in ast.walk(statement) if isinstance(node, ast.Raise))
    return any(line.startswith("raise NotImplementedError") for line in raised)


def _entries(node: ast.expr) -> list[ast.expr]:
    """The two sides of `a, b = ..., ...` have two entries each."""
    return node.elts if isinstance(node, ast.Tuple | ast.List) else [node]


def _names_defined(statement: ast.stmt) -> set[str]:
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return {statement.name}
    names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, ast.Store)}
