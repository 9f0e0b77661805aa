"""The examples that readers meet first."""

import pytest

import epitools as et


def run(example):
    names = {}
    exec(example, names)
    return names


def test_the_readme_example_writes_a_feasible_plan(tmp_path, monkeypatch, example_on):
    monkeypatch.chdir(tmp_path)
    problem = run(example_on("README.md"))["problem"]
    assert problem.check(et.Plan.from_csv("plan.csv")).exact.run.peak("I") <= 0.02 * (1 + 1e-4)
    assert (tmp_path / "plan.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_welcome_example_and_its_two_variations(example_on):
    names = run(example_on("book/welcome.md"))
    problem, plain = names["problem"], names["result"]
    on_off = et.optimize(problem.replace(policy=et.OnOff("distancing")))
    robust = et.optimize(problem.replace(uncertainty=et.Uncertainty({"beta": (0.28, 0.32)})))
    assert set(on_off.plan["distancing"]) == {0, 1}
    assert robust.risk.estimate <= 0.01
    assert plain.cost < min(on_off.cost, robust.cost)
