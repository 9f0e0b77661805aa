import sys

import numpy as np
import pandas as pd
import pytest

from epitools.teaching import check


@check
def check_square(square):
    assert square(3) == 9, "a hint"


def blank(x):
    raise NotImplementedError


def test_a_right_answer_passes(capsys):
    check_square(lambda x: x * x)
    assert capsys.readouterr().out == "Correct.\n"


def test_a_wrong_answer_fails_with_the_hint():
    with pytest.raises(AssertionError, match="a hint"):
        check_square(lambda x: 2 * x)


@pytest.mark.parametrize("answer", [blank, ...])
def test_a_blank_neither_fails_nor_passes(answer, capsys):
    check_square(answer)
    assert capsys.readouterr().out == "Not answered yet.\n"


@pytest.mark.parametrize("answer", [blank, lambda x: x * x])
def test_rejects_raises_unless_the_check_does(answer):
    with pytest.raises(AssertionError, match="did not reject"):
        check_square.rejects(answer)


@pytest.mark.parametrize(
    "answer, complaint", [(blank, "Not answered"), (..., "Not answered"), (abs, "a hint")]
)
def test_for_marks_a_blank_fails_like_a_wrong_answer(answer, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_square.require(answer)


def test_a_noisy_right_answer_keeps_its_marks(capsys):
    def noisy(x):
        print("50%", file=sys.stderr)
        return x * x

    check_square.require(noisy)
    assert capsys.readouterr() == ("50%\nCorrect.\n", "")


@check
def check_root(root):
    assert abs(root(9) - 3) < 1e-9, "a hint"


@check
def check_third(third):
    if abs(third - 1 / 3) > 1e-9:
        raise AssertionError  # as an assert with no hint does, outside pytest


def without_return(x):
    x * x


@pytest.mark.parametrize("method", ["__call__", "require"])
@pytest.mark.parametrize(
    ("checker", "answer", "hint"),
    [
        (check_square, lambda x: 2 * x, "a hint"),
        (check_square, without_return, "Is a `return` missing"),
        (check_root, without_return, "Is a `return` missing"),
        (check_third, None, "Is a `return` missing"),
        (check_root, lambda x: np.array([3, -3]), r"shape \(2,\), where one number is wanted"),
        (check_third, np.ones(5) / 3, r"shape \(5,\), where one number is wanted"),
        (check_third, pd.Series([1, 2]), r"shape \(2,\), where one number is wanted"),
        (check_third, [0.3, 0.4], r"shape \(2,\), which the check could not use"),
        (check_third, "1/3", "type str"),
        (check_root, 3, "type int.* or a function"),
        (check_root, lambda: 3, "takes 0 positional arguments"),
        (check_third, 0.5, "not the right answer"),
    ],
)
def test_a_notebook_shows_a_hint_in_place_of_a_traceback(method, checker, answer, hint):
    with pytest.raises(AssertionError, match=hint) as caught:
        getattr(checker, method)(answer)
    assert caught.value._render_traceback_() == [f"Not correct yet: {caught.value}"]


def test_an_error_in_the_students_own_code_is_raised_as_it_is():
    with pytest.raises(ZeroDivisionError):
        check_square(lambda x: x / 0)


def test_a_check_sees_the_students_own_function_and_may_expect_no_value(capsys):
    @check
    def check_procedure(answer):
        assert answer is without_return and answer(3) is None

    check_procedure(without_return)
    assert capsys.readouterr().out == "Correct.\n"
