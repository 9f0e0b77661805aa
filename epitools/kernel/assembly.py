"""Loops over records, written in LLVM's assembly language: one instruction for each operation.

Each value is a vector of `width` numbers, one for each sample of a block. Only positions and
numbers reach the text, never a user's names.
"""

from __future__ import annotations

import struct
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from epitools.kernel.record import Record

#: How an array of rows and columns holds its entries: one number that all samples share; one
#: number for each sample; or one for each lane, in a workspace that every block uses in turn.
SHARED, SAMPLES, LANES = "shared", "samples", "lanes"

_INSTRUCTIONS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_PREDICATES = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
_INTRINSICS = ("floor", "fabs", "sqrt")


class Loop(NamedTuple):
    """Carry some numbers through every row of some arrays. Arrays are named by position."""

    start: int  # the array that holds the first carry
    step: Record  # (carry, *reads) -> (carry, *writes)
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    finish: Record  # (carry, *last_reads) -> last_writes
    last_reads: tuple[int, ...]
    last_writes: tuple[int, ...]
    backward: bool = False


class Writer:
    """The text of `run(table)`, which takes each block of samples through `loops` in turn.

    `table` holds the first block and the one past the last, the steps and the samples, and then
    each array's address and last row. An array with fewer rows than steps keeps to its last.
    """

    def __init__(self, loops: Sequence[Loop], layouts: Sequence[str], width: int) -> None:
        self.layouts, self.width = layouts, width
        self.real = "double" if width == 1 else f"<{width} x double>"
        self.truth = "i1" if width == 1 else f"<{width} x i1>"
        self.lines: list[str] = []
        self.declared: dict[str, None] = {}
        #: The functions of the C library that the text may call.
        self.library: set[str] = set()
        self.buffer = 1  # the entries needed on the stack, for products by a matrix
        self.tests: dict[str, tuple[str, str, str]] = {}  # so `where` can use a comparison directly
        self.matrices: dict[bytes, str] = {}
        self.stack: list[str] = []  # the lines that set aside room for `library_call`

        places = (f"getelementptr i64, i64* %table, i64 {n}" for n in range(4 + 2 * len(layouts)))
        entries = [self.emit(f"load i64, i64* {self.emit(place)}") for place in places]
        first, stop, self.steps, self.samples = entries[:4]
        self.addresses = [self.emit(f"inttoptr i64 {a} to double*") for a in entries[4::2]]
        self.last_rows = entries[5::2]
        self.lines += ["br label %block", "block:", f"%b = phi i64 [{first}, %entry], [%b1, %next]"]
        self.first_sample = self.emit(f"mul i64 %b, {width}")
        for number, loop in enumerate(loops):
            self.loop(loop, f"loop{number}")
        self.lines += ["br label %next", "next:", "%b1 = add i64 %b, 1"]
        self.lines += [f"%more = icmp slt i64 %b1, {stop}", "br i1 %more, label %block, label %end"]

    def text(self, attributes: str) -> str:
        buffers = [f"{name} = alloca {self.real}, i64 {self.buffer}" for name in ("%in", "%out")]
        head = ["define void @run(i64* %table) #0 {", "entry:", *buffers, *self.stack]
        tail = ["end:", "ret void", "}", f"attributes #0 = {{ nounwind {attributes} }}"]
        return "\n".join([*self.declared, *head, *self.lines, *tail])

    def emit(self, instruction: str) -> str:
        """Add an instruction, and give the name of its value."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def loop(self, loop: Loop, label: str) -> None:
        step, size = loop.step, loop.step.sizes[0]
        start = self.row(loop.start, size, "0")
        first = [self.load(loop.start, start, column) for column in range(size)]
        carry = [f"%{label}.carry{column}" for column in range(size)]

        # The first array read is the constants. What depends on them alone is done only once.
        rows = [self.row(loop.reads[0], step.sizes[1], "0")]
        varying: set[int] = set()
        for line, (name, arguments, detail) in enumerate(step.operations):
            if (name == "input" and detail[0] != 1) or not varying.isdisjoint(arguments):
                varying.add(line)
        values = self.operations(step, {}, varying, carry, loop.reads, rows)

        self.lines += [f"br label %{label}.before", f"{label}.before:", f"br label %{label}"]
        self.lines.append(f"{label}:")
        self.lines.append(f"%{label}.k = phi i64 [0, %{label}.before], [%{label}.k1, %{label}.end]")
        phis = len(self.lines)
        self.lines += [""] * size  # filled in below, once the new carry has names
        self.lines.append(f"%{label}.k1 = add i64 %{label}.k, 1")
        k = self.emit(f"sub i64 {self.steps}, %{label}.k1") if loop.backward else f"%{label}.k"
        rows += [self.row(a, n, k) for a, n in zip(loop.reads[1:], step.sizes[2:], strict=True)]
        self.operations(step, values, (), carry, loop.reads, rows)
        after, *written = ([values[line] for line in group] for group in step.outputs)
        self.write(loop.writes, written, k)
        for column, (name, old, new) in enumerate(zip(carry, first, after, strict=True)):
            sources = f"[{old}, %{label}.before], [{new}, %{label}.end]"
            self.lines[phis + column] = f"{name} = phi {self.real} {sources}"
        self.lines += [f"br label %{label}.end", f"{label}.end:"]
        more = self.emit(f"icmp slt i64 %{label}.k1, {self.steps}")
        self.lines += [f"br i1 {more}, label %{label}, label %{label}.after", f"{label}.after:"]

        finish = loop.finish
        rows = [self.row(a, n, "0") for a, n in zip(loop.last_reads, finish.sizes[1:], strict=True)]
        values = self.operations(finish, {}, (), after, loop.last_reads, rows)
        self.write(loop.last_writes, [[values[n] for n in group] for group in finish.outputs], "0")

    def operations(
        self,
        record: Record,
        values: dict[int, str],
        postponed: Collection[int],
        carry: Sequence[str],
        arrays: Sequence[int],
        rows: Sequence[str],
    ) -> dict[int, str]:
        """Add the lines of `record` that have no `values` yet, but for those `postponed`."""
        for line, (name, arguments, detail) in enumerate(record.operations):
            if line in values or line in postponed or name == "item":
                continue
            given = [values[argument] for argument in arguments]
            if name == "input":
                group, column = detail
                loaded = group and self.load(arrays[group - 1], rows[group - 1], column)
                values[line] = loaded or carry[column]
            elif name == "constant":
                values[line] = self.constant(detail)
            elif name == "product":
                values[line], items = "", self.product(detail, given)
                for n, each in enumerate(record.operations):
                    if each.name == "item" and each.arguments == (line,):
                        values[n] = items[each.detail]
            else:
                values[line] = self.operation(name, given)
        return values

    def operation(self, name: str, given: list[str]) -> str:
        real, a, b = self.real, given[0], given[-1]
        if name in _INSTRUCTIONS:
            return self.emit(f"{_INSTRUCTIONS[name]} {real} {a}, {b}")
        if name == "negative":
            return self.emit(f"fneg {real} {a}")
        if name in _PREDICATES:
            value = self.select(_PREDICATES[name], a, b, self.constant(1.0), self.constant(0.0))
            self.tests[value] = _PREDICATES[name], a, b
            return value
        if name == "where":
            return self.select(*self.tests.get(a, ("une", a, self.constant(0.0))), given[1], b)
        if name in ("maximum", "minimum"):
            chosen = self.select("ogt" if name == "maximum" else "olt", a, b, a, b)
            return self.select("uno", a, a, a, chosen)  # a NaN wins, as it does in NumPy
        if name in _INTRINSICS:
            self.library.add(name)  # for a processor that has no such instruction
            suffix = "f64" if self.width == 1 else f"v{self.width}f64"
            return self.call(f"llvm.{name}.{suffix}", real, given)
        return self.library_call("pow" if name == "power" else name.replace("arc", "a"), given)

    def library_call(self, function: str, given: list[str]) -> str:
        """The C library has no vectors, and to call it for each lane can double the time of a step.

        So a call remembers its last arguments, which often recur: a control holds for a week.
        """
        self.library.add(function)
        if self.width == 1:
            return self.call(function, "double", given)
        real, bits, label = self.real, f"i{self.width}", f"call{len(self.lines)}"
        slots = [f"%{label}.{n}" for n in range(len(given) + 1)]  # the arguments, and the answer
        for slot in slots:
            self.stack.append(f"{slot} = alloca {real}")
            self.stack.append(f"store {real} {self.constant(np.nan)}, {real}* {slot}")
        changed = "0"
        for value, slot in zip(given, slots, strict=False):
            last = self.emit(f"load {real}, {real}* {slot}")
            lanes = self.emit(f"fcmp une {real} {value}, {last}")
            lanes = self.emit(f"bitcast {self.truth} {lanes} to {bits}")
            changed = self.emit(f"or {bits} {changed}, {lanes}")
        changed = self.emit(f"icmp ne {bits} {changed}, 0")
        self.lines += [f"br i1 {changed}, label %{label}, label %{label}.done", f"{label}:"]
        answer = "undef"
        for lane in range(self.width):
            own = [self.emit(f"extractelement {real} {value}, i32 {lane}") for value in given]
            value = self.call(function, "double", own)
            answer = self.emit(f"insertelement {real} {answer}, double {value}, i32 {lane}")
        for value, slot in zip([*given, answer], slots, strict=True):
            self.lines.append(f"store {real} {value}, {real}* {slot}")
        self.lines += [f"br label %{label}.done", f"{label}.done:"]
        return self.emit(f"load {real}, {real}* {slots[-1]}")

    def select(self, predicate: str, a: str, b: str, chosen: str, other: str) -> str:
        holds = self.emit(f"fcmp {predicate} {self.real} {a}, {b}")
        return self.emit(f"select {self.truth} {holds}, {self.real} {chosen}, {self.real} {other}")

    def call(self, function: str, kind: str, given: list[str]) -> str:
        self.declared[f"declare {kind} @{function}({', '.join([kind] * len(given))})"] = None
        return self.emit(f"call {kind} @{function}({', '.join(f'{kind} {v}' for v in given)})")

    def constant(self, value: float) -> str:
        number = _exact(value)
        return number if self.width == 1 else f"<{', '.join([f'double {number}'] * self.width)}>"

    def row(self, array: int, columns: int, k: str) -> str:
        """The address of an array's row `k`, for this block."""
        last, layout = self.last_rows[array], self.layouts[array]
        k = self.emit(f"select i1 {self.emit(f'icmp slt i64 {k}, {last}')}, i64 {k}, i64 {last}")
        offset = self.emit(f"mul i64 {k}, {self.stride(array, columns)}")
        if layout == SAMPLES:
            offset = self.emit(f"add i64 {offset}, {self.first_sample}")
        return self.emit(f"getelementptr double, double* {self.addresses[array]}, i64 {offset}")

    def stride(self, array: int, columns: int) -> str:
        """How many numbers some columns of an array take up."""
        if self.layouts[array] == SAMPLES:
            return self.emit(f"mul i64 {self.samples}, {columns}")
        return str(columns * (self.width if self.layouts[array] == LANES else 1))

    def entry(self, array: int, row: str, column: int, kind: str) -> str:
        place = self.emit(f"getelementptr double, double* {row}, i64 {self.stride(array, column)}")
        place = place if kind == "double" else self.emit(f"bitcast double* {place} to {kind}*")
        return f"{kind}* {place}, align 8"

    def load(self, array: int, row: str, column: int) -> str:
        kind = "double" if self.layouts[array] == SHARED else self.real
        value = self.emit(f"load {kind}, {self.entry(array, row, column, kind)}")
        return value if kind == self.real else self.repeated(value)

    def repeated(self, value: str) -> str:
        """One number in every lane."""
        if self.width == 1:
            return value
        first = self.emit(f"insertelement {self.real} undef, double {value}, i32 0")
        picks = f"<{self.width} x i32> zeroinitializer"
        return self.emit(f"shufflevector {self.real} {first}, {self.real} undef, {picks}")

    def write(self, arrays: Sequence[int], groups: Sequence[list[str]], k: str) -> None:
        for array, values in zip(arrays, groups, strict=True):
            row = self.row(array, len(values), k)
            for column, value in enumerate(values):
                place = self.entry(array, row, column, self.real)
                self.lines.append(f"store {self.real} {value}, {place}")

    def product(self, matrix: bytes, vector: list[str]) -> list[str]:
        """A matrix times `vector`, by a call to a function of that matrix's own."""
        real, size = self.real, len(vector)
        self.buffer = max(self.buffer, size)
        if matrix not in self.matrices:
            self.matrices[matrix] = f"@product{len(self.matrices)}"
            self.declared[self.product_function(matrix, size)] = None

        def place(buffer: str, index: int) -> str:
            return f"{real}* " + self.emit(f"getelementptr {real}, {real}* {buffer}, i64 {index}")

        for index, value in enumerate(vector):
            self.lines.append(f"store {real} {value}, {place('%in', index)}")
        self.lines.append(f"call void {self.matrices[matrix]}({real}* %in, {real}* %out)")
        return [self.emit(f"load {real}, {place('%out', index)}") for index in range(size)]

    def product_function(self, matrix: bytes, size: int) -> str:
        """A loop over the rows of a matrix, in which each row's sum is written out."""
        real, name, kind = self.real, self.matrices[matrix], f"[{size * size} x double]"
        numbers = ", ".join(f"double {_exact(value)}" for value in np.frombuffer(matrix))
        outer, self.lines = self.lines, []
        total, row = self.constant(0.0), self.emit(f"mul i64 %i, {size}")
        for j in range(size):
            index = self.emit(f"add i64 {row}, {j}")
            place = self.emit(f"getelementptr {kind}, {kind}* {name}.data, i64 0, i64 {index}")
            weight = self.repeated(self.emit(f"load double, double* {place}"))
            place = self.emit(f"getelementptr {real}, {real}* %in, i64 {j}")
            term = self.operation("multiply", [weight, self.emit(f"load {real}, {real}* {place}")])
            total = self.operation("add", [total, term])
        body, self.lines = "\n".join(self.lines), outer
        return f"""{name}.data = private constant {kind} [{numbers}]
            define internal void {name}({real}* %in, {real}* %out) nounwind {{
            entry: br label %row
            row: %i = phi i64 [0, %entry], [%i1, %row]
            {body}
            %sum = getelementptr {real}, {real}* %out, i64 %i
            store {real} {total}, {real}* %sum
            %i1 = add i64 %i, 1
            %more = icmp slt i64 %i1, {size}
            br i1 %more, label %row, label %end
            end: ret void
            }}"""


def _exact(value: float) -> str:
    """A number as the hexadecimal of its bits, so that no digit is lost."""
    return "0x" + struct.pack(">d", value).hex()
