"""Checks that tell a student whether an answer is right."""

import contextlib
import functools
import io
import sys
import traceback
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

# How NumPy complains when an array is used as one number.
_ARRAY_AS_NUMBER = ("truth value of a", "converted to Python scalars", "unsupported format string")


class WrongAnswer(AssertionError):
    """A failed check. A notebook shows its hint alone, with no traceback."""

    def _render_traceback_(self) -> list[str]:
        return [f"Not correct yet: {self}"]


class Check:
    """The check of one exercise; made by :func:`check`."""

    def __init__(self, test: Callable[..., object]) -> None:
        self._test = test

    def __call__(self, *answers: Any) -> None:
        """Say that the answer is correct or still missing; raise if it is wrong."""
        print("Correct." if self._judge(answers) else "Not answered yet.")

    def require(self, *answers: Any) -> None:
        """Check an answer for marks: raise if it is wrong, and also if it is missing."""
        # nbgrader gives nothing to a cell that writes to stderr, as a warning does.
        with contextlib.redirect_stderr(sys.stdout):
            if not self._judge(answers):
                raise WrongAnswer("Not answered yet.")
        print("Correct.")

    def rejects(self, *answers: Any) -> None:
        """Show that the check catches a wrong answer; raise if it lets it through."""
        try:
            self._answered(answers)
        except AssertionError as complaint:
            print(f"Rejected, as it should be: {complaint}")
        else:
            raise AssertionError("The check did not reject this wrong answer.")

    def _answered(self, answers: tuple[object, ...]) -> bool:
        if any(answer is ... for answer in answers):
            return False
        try:
            self._test(*answers)
        except NotImplementedError:
            return False
        return True

    def _judge(self, answers: tuple[object, ...]) -> bool:
        """As `_answered`, with a hint in place of any failure of the check."""
        try:
            return self._answered(answers)
        except Exception as error:
            if _raised_inside(error, answers):
                raise  # the student needs this traceback, which points at a line of their own
            raise WrongAnswer(_hint(error, self._values_seen(answers))) from None

    def _values_seen(self, answers: tuple[object, ...]) -> list[object]:
        """The answers, with the values that each function gave the check in its place.

        This takes a second run, so that the run which decides sees the student's own functions.
        """
        seen = [answer for answer in answers if not isinstance(answer, FunctionType)]

        def watched(function: FunctionType) -> Callable[..., object]:
            @functools.wraps(function)
            def call(*arguments: object, **options: object) -> object:
                seen.append(function(*arguments, **options))
                return seen[-1]

            return call

        if len(seen) < len(answers):
            with contextlib.suppress(Exception), contextlib.redirect_stdout(io.StringIO()):
                self._test(*(watched(a) if isinstance(a, FunctionType) else a for a in answers))
        return seen


def _raised_inside(error: Exception, answers: tuple[object, ...]) -> bool:
    own = [answer.__code__ for answer in answers if isinstance(answer, FunctionType)]
    return any(frame.f_code in own for frame, _ in traceback.walk_tb(error.__traceback__))


def _hint(error: Exception, values: list[object]) -> str:
    """What to tell a student whose answer, which gave these values, made the check fail."""
    own_hint = str(error) if isinstance(error, AssertionError) else ""
    if any(value is None for value in values):
        return f"Your answer gives None. Is a `return` missing? {own_hint}".strip()
    if isinstance(error, AssertionError):
        return own_hint or "That is not the right answer."
    if not values:
        return f"The check could not use your answer ({type(error).__name__}: {error})."
    last = values[-1]
    shape = getattr(last, "shape", (len(last),) if isinstance(last, list | tuple) else ())
    if np.prod(shape) > 1 and any(words in str(error) for words in _ARRAY_AS_NUMBER):
        return f"Your answer gives an array of shape {shape}, where one number is wanted."
    given = f"an array of shape {shape}" if shape else f"a value of type {type(last).__name__}"
    return (
        f"Your answer gives {given}, which the check could not use ({type(error).__name__}: "
        f"{error}). Does the exercise ask for one number, an array or a function?"
    )


def check(test: Callable[..., object]) -> Check:
    """Turn a function that asserts things about an answer into an exercise's check.

    An answer that is still ``...``, or that raises ``NotImplementedError``, is reported as
    missing, so a notebook runs to its end before any exercise is filled in. For marked work,
    call the check's ``require``, which a missing answer fails. A wrong answer raises an
    ``AssertionError``, of which a notebook shows only the hint.

    Parameters
    ----------
    test : callable
        Takes the student's answer and raises ``AssertionError``, with a hint, if it is wrong.

    Examples
    --------
    >>> @check
    ... def check_square(square):
    ...     assert square(3) == 9, "3 squared is 9"
    >>> check_square(lambda x: x * x)
    Correct.
    >>> check_square.rejects(lambda x: 2 * x)
    Rejected, as it should be: 3 squared is 9
    """
    return Check(test)
