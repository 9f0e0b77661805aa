"""What many tests share: models, so that each kernel is compiled once, and the pages' examples."""

import os
import re
from pathlib import Path

import pytest

import epitools as et

os.environ["EPITOOLS_PROGRESS"] = "0"
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session")
def sir():
    return et.Model(
        compartments=["S", "I", "R"],
        parameters={"beta": 0.3, "gamma": 0.1},
        controls=["distancing"],
        flows=lambda x, p, u, t: [
            ("S", "I", p.beta * (1 - 0.7 * u.distancing) * x.S * x.I),
            ("I", "R", p.gamma * x.I),
        ],
    )


@pytest.fixture(scope="session")
def sir_problem(sir):
    """Twelve weeks in which an outbreak must be held under 5%."""
    return et.Problem(
        sir,
        initial={"S": 0.99, "I": 0.01},
        days=84,
        policy=et.Weekly("distancing"),
        cost=et.Integral("distancing"),
        constraints=[et.AtMost("I", 0.05)],
        step=1,
    )


@pytest.fixture(scope="session")
def covid_problem():
    """The paper's least-distancing problem."""
    return et.studies.covid.problem()


@pytest.fixture(scope="session")
def example_on():
    """Gives the first block of Python on a page."""

    def example(page):
        text = (Path(__file__).parents[1] / page).read_text("utf-8")
        return re.search(r"```python\n(.*?)```", text, re.S)[1]

    return example
