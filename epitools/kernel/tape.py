"""Mends to autograd's tape, where it would give a wrong gradient in silence.

Users' functions call autograd itself, so importing this module mends it for the whole process.
No mend changes a value, or a gradient that was right, so each may safely outlive its fault.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp
from autograd.core import primitive_vjps
from autograd.extend import defvjp, defvjp_argnums
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.numpy.numpy_vjps import unbroadcast
from autograd.tracer import getval, isbox

#: Autograd's primitive for each plain function. Some of its public names are only wrappers.
_PRIMITIVES = {getattr(each, "fun", None): each for each in primitive_vjps}


def _undo_broadcasting(function: Any) -> None:
    """Where one number stood for many, its gradient is the sum of theirs."""
    rule = primitive_vjps[_PRIMITIVES[function]]

    def mended(argnums: Any, answer: Any, arguments: Any, options: Any) -> Any:
        pullback = rule(argnums, answer, arguments, options)
        layouts = [anp.metadata(arguments[n]) for n in argnums]
        return lambda seed: list(map(unbroadcast, pullback(seed), layouts))

    defvjp_argnums(_PRIMITIVES[function], mended)


def _reword(function: Any, same: Callable[..., Any], needed: Callable[..., Any]) -> None:
    """Differentiate `same(function, ...)` in place of `function(...)`, where that is `needed`."""
    rule = primitive_vjps[_PRIMITIVES[function]]

    def mended(argnums: Any, answer: Any, arguments: Any, options: Any) -> Any:
        if needed(arguments, options):
            return make_vjp(partial(same, function), argnums)(*arguments, **options)[0]
        return rule(argnums, answer, arguments, options)

    defvjp_argnums(_PRIMITIVES[function], mended)


def _by_positions(function: Any, x: Any, *arguments: Any, **options: Any) -> Any:
    """A function that only copies entries, as indexing: NumPy says which entry goes where."""
    positions = np.arange(np.size(getval(x))).reshape(anp.shape(x))
    return anp.ravel(x)[function(positions, *arguments, **options)]


def _by_weights(function: Any, x: Any, *arguments: Any, where: Any, **options: Any) -> Any:
    """A sum or mean of only the entries `where` something holds."""
    chosen = np.broadcast_to(where, anp.shape(x))
    total = anp.sum(anp.where(chosen, x, 0.0), *arguments, **options)
    return total if function is np.sum else total / np.sum(chosen, *arguments, **options)


def _full_like(a: Any, fill_value: Any, *arguments: Any, **options: Any) -> Any:
    """Autograd takes the filling for a constant, and so never asks for a rule."""
    filled = np.full_like(getval(a), getval(fill_value), *arguments, **options)
    return filled + (fill_value - getval(fill_value)) if isbox(fill_value) else filled


_function: Any
anp.full_like = _full_like
# Autograd's rule sums over every axis, even those that the filling has too.
defvjp(anp.full, lambda answer, *arguments, **options: lambda seed: seed, argnums=[1])
for _function in (np.where, np.clip, np.full, np.linspace):
    _undo_broadcasting(_function)
# These rules misread axes that are counted from the end, or left out.
for _function in (np.repeat, np.tile, np.transpose):
    _reword(_function, _by_positions, lambda arguments, options: arguments[1:] or options)
# This one reads a list of True and False as the positions 1 and 0.
_reword(ArrayBox.__getitem__.fun, _by_positions, lambda arguments, _: type(arguments[1]) is list)
for _function in (np.sum, np.mean):
    _reword(_function, _by_weights, lambda _, options: "where" in options)
