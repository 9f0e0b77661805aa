import json

import numpy as np
import pytest

import epitools as et
from epitools.studies import reproduce, spatial


def test_the_simple_rules_spend_the_whole_budget():
    problem = spatial.problem(nodes=150, patches=10, budget=2e5)
    strip = spatial.Strip(angle=20, position=0.4, width=15, begin=100, duration=250)
    for result in (spatial.uniform(problem), strip.check(problem)):
        assert result.run.integral("bait") == pytest.approx(2e5)
        assert result.cost < problem.cost(problem.simulate())


def test_a_run_goes_on_past_its_horizon_with_no_more_baits():
    result = spatial.uniform(spatial.problem(nodes=100, patches=4))
    later = spatial.afterwards(result, years=4)
    assert later.t[-1] == 4 * 364 and later.integral("bait") == pytest.approx(400_000)
    assert later["infections"][:157] == pytest.approx(result.run["infections"])


def test_polishing_keeps_a_start_near_a_bound_that_is_already_the_best():
    best = np.full(5, 0.03)
    found = spatial._polished(lambda point: abs(point - best).sum(), best, 12, reach=0.08)
    assert np.array_equal(found, best)


@pytest.mark.parametrize("change", [{"capacity": 1}, {"budget": -1}, {"density": 0}])
def test_bad_settings_are_named(change):
    with pytest.raises(et.InputError, match=next(iter(change))):
        spatial.settings(**change)


@pytest.mark.slow
def test_the_plan_beats_both_rules_on_two_meshes(tmp_path):
    outcome = reproduce("spatial")
    outcome.save(tmp_path)
    report = json.loads((tmp_path / "spatial.json").read_text("utf-8"))
    assert report["nodes"] >= 2000 and report["parameters"] >= 200
    assert report["fine_mesh"]["nodes"] > 3.8 * report["nodes"]
    for on in (report, report["fine_mesh"]):
        rules = on["baselines"]
        assert on["value"] < rules["strip"] < rules["uniform"] < rules["none"]
    plan = et.Plan.from_csv(tmp_path / "spatial.csv")
    replay = spatial.problem().check(plan)
    assert replay.feasible and replay.cost == pytest.approx(report["value"])
    assert report["value"] < 34_200 and report["baselines"]["strip"] < 38_200
    # The gain is a delay, so the figure must never appear without its horizon.
    assert "three years" in report["unit"] and report["horizon_days"] == replay.run.t[-1]
    ours, even = (spatial.afterwards(each, 4) for each in (replay, spatial.uniform(replay.problem)))
    assert even.final("infections") < ours.final("infections")


def test_a_spatial_problem_takes_uncertain_parameters():
    problem = spatial.problem(nodes=200)
    uncertain = problem.replace(uncertainty=et.Uncertainty({"R0": (1.8, 2.2)}))
    draws = uncertain.uncertainty.draw(uncertain, 0, 2)
    column = list(problem.model.parameters).index("R0")
    models = [problem.model.with_parameters(R0=value) for value in draws.parameters[:, column]]
    each = [problem.replace(model=model).objective()(problem.lower) for model in models]
    assert uncertain.objective(scenarios=draws)(problem.lower) == pytest.approx(sum(each) / 2)
