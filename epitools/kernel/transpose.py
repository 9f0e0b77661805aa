"""A record's derivative, found by letting autograd differentiate its replay on symbols."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

from autograd import make_vjp
from autograd.extend import defvjp, defvjp_argnums, primitive
from autograd.tracer import isbox

from epitools.kernel.record import Groups, Record
from epitools.kernel.symbols import ARITHMETIC, ON_SYMBOLS, OPERATIONS, Symbol, apply, known, symbol


def pull_back(record: Record, inputs: Groups, seeds: Groups, wanted: Iterable[int]) -> list[Any]:
    """The gradient of sum(seeds * outputs) for each `wanted` group of the symbols `inputs`."""
    gradients = {group: [symbol(0.0)] * record.sizes[group] for group in wanted}
    add, multiply = _OPERATIONS["add"], _OPERATIONS["multiply"]

    def pairing(root: Any) -> Any:
        watched = list(inputs)
        for group, found in gradients.items():
            watched[group] = [_watch(root, x, found, i) for i, x in enumerate(inputs[group])]
        total = root
        for outputs, weights in zip(record(*watched, **_OPERATIONS), seeds, strict=False):
            for output, weight in zip(outputs, weights, strict=False):
                if isbox(output) and known(symbol(weight)) != 0:
                    total = add(total, multiply(output, weight))
        return total

    make_vjp(pairing)(Symbol())[0](symbol(1.0))
    return list(gradients.values())


@primitive
def _watch(root: Symbol, value: Symbol, found: list[Symbol], index: int) -> Symbol:
    """`value`, whose gradient will be left in `found[index]`.

    Handing autograd a list of n inputs instead would take time in proportion to n squared.
    """
    return value


def _leave_gradient(answer: Any, root: Any, value: Any, found: list[Symbol], index: int) -> Any:
    def leave(gradient: Any) -> Symbol:
        found[index] = symbol(gradient)
        return symbol(0.0)

    return leave


defvjp(_watch, _leave_gradient)


@functools.cache
def _rule(name: str, argnums: tuple[int, ...], count: int) -> Record:
    """Autograd's rule for an operation, recorded: to replay it is several times quicker."""

    def pulled(seed: Any, arguments: Any) -> Groups:
        pullbacks = (make_vjp(OPERATIONS[name], n)(*arguments)[0] for n in argnums)
        return [[pullback(*seed) for pullback in pullbacks]]

    return Record.of(pulled, 1, count)


def _by_recorded_rule(name: str) -> Any:
    def vjp(argnums: Any, answer: Any, arguments: Any, _: Any) -> Any:
        rule = _rule(name, argnums, len(arguments))
        return lambda seed: rule([seed], arguments, using=ON_SYMBOLS)[0]

    operation = primitive(functools.partial(apply, name))
    defvjp_argnums(operation, vjp)
    return operation


#: The operations of which a step is mostly made.
_OPERATIONS = {name: _by_recorded_rule(name) for name in (*ARITHMETIC, "where")}
