"""What a notebook shows for the parts of a problem."""

import inspect

import numpy as np
import pandas as pd
import pytest

import epitools as et


def deaths(run):
    return run.final("R")


@pytest.mark.parametrize(
    "call",
    [
        "Weekly('u')",
        "Weekly('u', lower=0.1, upper=None)",
        "Periodic('u', every=14, upper=[0.5, 1])",
        "OnOff('u')",
        "OnOff('u', every=3, levels=[0, 0.5, 1], max_lockdowns=2, min_gap=6)",
        "Lockdowns('u', count=3, min_length=7, level=0.8)",
        "Window('u', length=28, every=7)",
        "Integral(name='u')",
        "Integral(name='u', discount=0.03) + (1000.0 * Final(name=('I', 'R')))",
        "Maximize(quantity=Peak(name='S'))",
    ],
)
def test_a_policy_or_a_cost_shows_the_call_that_makes_it(call):
    assert repr(eval(call, {name: getattr(et, name) for name in et.__all__})) == call


@pytest.mark.parametrize("kind", [np.array, pd.Series])
def test_a_long_bound_is_summarized(kind):
    policy = et.Weekly("u", upper=kind(np.linspace(0.5, 1, 52)))
    assert repr(policy) == "Weekly('u', upper=<52 values from 0.5 to 1>)"


def test_a_problem_shows_its_statement(sir_problem):
    assert repr(sir_problem).splitlines() == [
        "Problem",
        "  minimize    total distancing",
        "  subject to  I <= 0.05",
        "  policy      Weekly('distancing'); parameters: 12",
        "  model       Model(['S', 'I', 'R'], controls=['distancing'])",
        "  horizon     84 days from day 0",
        "  integrator  rk4, with a step of 1",
    ]
    other = sir_problem.replace(cost=et.Maximize(deaths), constraints=[], days=(28, 84), step=None)
    assert "maximize    <function deaths>" in repr(other) and "28 to 84 days" in repr(other)
    assert "subject to" not in repr(other) and "integrator" not in repr(other)
    uncertain = sir_problem.replace(uncertainty=et.Uncertainty({"beta": (0.2, 0.3)}), risk=0.05)
    assert "<Uncertainty in beta>; accepted risk: 5%" in repr(uncertain)


def test_nothing_shows_a_memory_address():
    classes = filter(inspect.isclass, (getattr(et, name) for name in et.__all__))
    assert [kind for kind in classes if kind.__repr__ is object.__repr__] == []
    for shown in (
        et.Integral(lambda run: run["I"] ** 2),
        et.Final("I") + deaths,
        et.Maximize(deaths),
        et.FirstDay(lambda run: run["I"], below=0.1),
        et.AtMost(deaths, lambda t: 1 + t),
        et.Landscape([(0, 0), (40, 0), (40, 20), (0, 20)]),
        et.Scaled("I", by=(0.5, 2)),
    ):
        assert "0x" not in repr(shown)
