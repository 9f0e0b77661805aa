"""The `adaptive` study, replayed from the paper's equations by a loop of its own."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from epitools import Rule
from epitools.studies import reproduce
from tools import study_runs

pytestmark = pytest.mark.slow
WEEKS = [*range(60, 790, 7), 790]


def slope(t, x, r0, summer, contact):
    s, e, i_r, i_h, i_c, h_h, h_c, c, _ = x
    season = np.cos(2 * np.pi * (t - 7 * 3.8) / 364)
    new = contact * r0 / 5 * (1 + summer + (1 - summer) * season) / 2 * s * (i_r + i_h + i_c)
    onset = e / 4.6
    ill = [0.956 * onset - i_r / 5, 0.0308 * onset - i_h / 5, 0.0132 * onset - i_c / 5]
    hospital = [i_h / 5 - h_h / 8, i_c / 5 - h_c / 6, h_c / 6 - c / 10]
    return np.array([-new, new - onset, *ill, *hospital, i_r / 5 + h_h / 8 + c / 10])


def replay(decide, count, rng, r0=2.25, capacity=9.5e-5, h=0.5):
    """Each world's cost and peak load. `decide` gets all reports so far, one column a world."""
    outbreak = [1 - 10 / 47e6, 10 / 47e6, *[0] * 7]
    nominal = solve_ivp(slope, (30, 60), outbreak, args=(r0, 0.85, 1), rtol=1e-10, atol=1e-18).y
    x = nominal[:, -1:] * 2 ** rng.uniform(-1, 1, count)
    x[0] = 1 - x[1:].sum(axis=0)
    r0, summer, factor = (
        rng.uniform(mid - half, mid + half, count)
        for mid, half in [(r0, 0.0625), (0.85, 0.0375), (0.3, 0.075)]
    )
    reports, week_ago, cost, peak = [], x[5] + x[6], 0.0, 0.0
    for begin, end in zip(WEEKS, WEEKS[1:], strict=False):
        reports.append(week_ago * np.exp(0.1 * rng.standard_normal(count)))
        week_ago, measure = x[5] + x[6], decide(reports)
        cost, world = cost + (end - begin) * measure, (r0, summer, 1 - (1 - factor) * measure)
        for t in np.arange(begin, end, h):
            a = slope(t, x, *world)
            b = slope(t + h / 2, x + h / 2 * a, *world)
            c = slope(t + h / 2, x + h / 2 * b, *world)
            x = x + h / 6 * (a + 2 * b + 2 * c + slope(t + h, x + h * c, *world))
            peak = np.maximum(peak, x[7] / capacity)
    return cost, peak


def decider(path, asked=40):
    """The file's formula, for all worlds at once. In some, `next_measure` must give the same."""
    rule, saved = Rule.load(path), json.loads(path.read_text("utf-8"))["rule"]
    spans, kept = np.array(saved["memory"])[:, None], {}

    def decide(reports):
        week, level = len(reports) - 1, np.log(reports[-1] / saved["reference"][0] + 1e-3)
        if week == 0:
            kept.update(levels=level + 0 * spans, measures=0 * level * spans)
        signals = np.vstack([level, level - kept["levels"], kept["measures"]])
        measure = np.clip(saved["baseline"][week][0] + saved["gains"][week][0] @ signals, 0, 1)
        kept["levels"] += (level - kept["levels"]) / spans
        kept["measures"] += (measure - kept["measures"]) / spans
        histories = np.transpose([report[:asked] for report in reports])
        answers = [rule.next_measure(own)["distancing"] for own in histories]
        assert answers == pytest.approx(measure[:asked], abs=1e-9)
        return measure

    return decide


def test_adaptive_meets_its_target_in_another_loop():
    path = study_runs.saved("adaptive") / "adaptive.json"
    report = json.loads(path.read_text("utf-8"))
    assert report["exact"] and report["overflow_risk"] <= 0.01
    cost, peak = replay(decider(path), 10_000, np.random.default_rng(0))
    assert cost.mean() <= 350 and np.mean(peak > 1) <= 0.01
    assert cost.mean() == pytest.approx(report["value"], abs=1.5)


def test_it_trains_afresh_for_other_settings(tmp_path):
    outcome = reproduce("adaptive", settings={"R0": 2.5, "capacity": 2e-4}, seed=1, effort=0.1)
    outcome.save(tmp_path)
    decide = decider(tmp_path / "adaptive.json", asked=2)
    cost, peak = replay(decide, 4000, np.random.default_rng(1), 2.5, 2e-4, h=1)
    assert cost.mean() == pytest.approx(outcome.value, abs=2)
    assert np.mean(peak > 1) <= 0.01 and np.median(peak) > 0.6
