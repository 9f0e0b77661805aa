"""Where the progress bar shows, and what a notebook keeps of it."""

import sys

import pytest

import epitools as et
from epitools.solvers import progress
from tools.kernel import PageError, ask, fresh_kernel

PROBLEM = """
import os
import epitools as et
from epitools.solvers import progress

os.environ.pop("EPITOOLS_PROGRESS", None)
progress._DELAY = 0
model = et.Model(
    ["S", "I"], {}, ["u"], flows=lambda x, p, u, t: [("S", "I", 0.2 * (1 - u.u) * x.S * x.I)]
)
problem = et.Problem(
    model, {"S": 0.99, "I": 0.01}, 28, et.Weekly("u"), et.Integral("u"), [et.AtMost("I", 0.05)]
)
"""


@pytest.mark.parametrize(
    ("asked", "terminal", "variable", "shown"),
    [
        (None, True, "", True),
        (None, False, "", False),
        (None, True, "0", False),
        (True, False, "0", True),
        (False, True, "", False),
    ],
)
def test_by_default_the_bar_shows_only_in_a_terminal(
    sir_problem, capsys, monkeypatch, asked, terminal, variable, shown
):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("EPITOOLS_PROGRESS", variable)
    et.optimize(sir_problem, et.AugmentedLagrangian(1, 0), progress=asked)
    written = capsys.readouterr().err
    assert "%|" in written if shown else written == ""


@pytest.fixture(scope="module")
def kernel():
    with fresh_kernel() as client:
        ask(client, PROBLEM)
        yield client


@pytest.mark.slow
def test_in_a_notebook_the_bar_is_one_output_that_ends_empty(kernel):
    messages = []
    kernel.execute_interactive("result = et.optimize(problem)", output_hook=messages.append)
    kinds = ("stream", "display_data", "update_display_data")
    first, *updates = [message for message in messages if message["msg_type"] in kinds]
    assert first["msg_type"] == "display_data" and "%|" in first["content"]["data"]["text/plain"]
    assert {message["msg_type"] for message in updates} == {"update_display_data"}
    assert updates[-1]["content"]["data"] == {}


@pytest.mark.slow
def test_in_a_notebook_an_infeasible_problem_gives_its_message_alone(kernel):
    with pytest.raises(PageError, match=r"\n\nInfeasibleError: No feasible plan was found[^\n]*$"):
        ask(kernel, "et.optimize(problem.replace(policy=et.Weekly('u', upper=0.1)))")
