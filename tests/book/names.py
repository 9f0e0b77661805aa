"""Which cells of a chapter bind and read each global name."""

import ast
import symtable
from collections import defaultdict

from epitools.teaching.exercises import EXERCISE, SOLUTION
from tools import text_numbers


def is_temporary(statement):
    """Whether a statement's names are for its own cell alone: a loop's, or a figure's."""
    if isinstance(statement, ast.For | ast.While | ast.With):
        return True
    makes_figure = ("plt.subplots(", "plt.figure(", "plt.subplot_mosaic(")
    return isinstance(statement, ast.Assign) and ast.unparse(statement.value).startswith(
        makes_figure
    )


def bound_by(code):
    symbols = symtable.symtable(code, "cell", "exec").get_symbols()
    return {each.get_name() for each in symbols if each.is_assigned() or each.is_imported()}


def read_by(table):
    names = {each.get_name() for each in table.get_symbols() if each.is_global()}
    return names.union(*map(read_by, table.get_children()))


def reused_names(notebook):
    """The names that may have another value, or meaning, by the time that a cell runs again.

    Several cells may bind a name only as a temporary, which no function and no other cell reads.
    A solution counts as part of its exercise's cell, whose blank it fills in.
    """
    binders, lasting, readers = defaultdict(set), set(), defaultdict(set)
    exercise = None
    for index, cell in enumerate(notebook.cells):
        if cell.cell_type == "markdown":
            if heading := EXERCISE.match(cell.source) or SOLUTION.match(cell.source):
                exercise = heading["label"]
            for code in text_numbers.expressions(cell.source):
                for name in read_by(symtable.symtable(code, "text", "eval")):
                    readers[name].add("the text")
            continue
        place = exercise or f"cell {index}"
        for statement in ast.parse(cell.source).body:
            code = ast.unparse(statement)
            imports = isinstance(statement, ast.Import | ast.ImportFrom)
            for name in bound_by(code):
                binders[name].add("an import" if imports else place)
                if not is_temporary(statement):
                    lasting.add(name)
            deferred = isinstance(statement, ast.FunctionDef | ast.ClassDef)
            for name in read_by(symtable.symtable(code, "cell", "exec")):
                readers[name].add("a function" if deferred else place)
    return {
        name: sorted(places)
        for name, places in binders.items()
        if name != "_" and len(places) > 1 and (name in lasting or readers[name] - places)
    }
