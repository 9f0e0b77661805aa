"""What the text of chapter 11 claims. These run in its kernel, at the default settings."""

import numpy as np
import pytest

import epitools as et

# A plan that does nothing meets every constraint of this chapter's problems.
INFEASIBLE_SETTINGS = []


def test_nobody_is_lost_and_the_final_size_equation_holds_to_the_person():
    assert np.allclose(free[["S", "I", "R", "D"]], N)
    assert abs(N - free.final("S") - uncontrolled) < 1


def test_the_optimizer_finds_the_theorems_lockdown_and_an_early_one_does_little():
    assert abs(gap) < 1e-3 and theorem.x < natural_peak < theorem.x + 3
    assert uncontrolled - early < 0.2 * (uncontrolled - theorem.fun)


def test_the_plan_for_the_lowest_peak_starts_earlier():
    assert first_day < theorem.x - 3


def test_the_contacts_are_reciprocal_and_stratify_agrees_with_the_model_by_hand():
    meetings = sizes[:, None] * contacts
    assert np.allclose(meetings, meetings.T)
    ends = [by_age.final(f"{name}[{group}]") for name in "SIDV" for group in groups]
    assert np.allclose(ends, by_hand, rtol=1e-4)


def test_groups_lower_the_attack_rate_and_keep_the_early_growth():
    assert attack[3] < sizes @ attack / N < uncontrolled / N < attack[0]
    growth = np.log(unvaccinated["I"][4 * 15] / unvaccinated["I"][4 * 12]) / 3
    assert abs(growth / (gamma * (R0 - 1)) - 1) < 0.05


def test_the_young_come_first_in_the_slow_epidemic_and_the_old_in_the_fast_one():
    assert list(by_rule.idxmin(axis=1)) == ["youngest first", "oldest first"]
    assert lives["slow"][0].argmax() == 0 and lives["fast"][0].argmax() == 3


def test_the_fast_epidemic_outruns_the_campaign():
    assert lives["fast"][9].max() < 0.05 * lives["fast"][0].max()
    assert peak_day["slow"] > 1.5 * peak_day["fast"]
    assert by_rule.loc[R0, "evenly"] > 3 * by_rule.loc[slow_R0, "evenly"]


def test_nobody_gets_a_second_dose_under_any_campaign():
    for mu in [ours, *rules.values(), *map(campaign_of, best.values())]:
        assert (sums @ mu.ravel() <= limits + 0.01).all() and (mu >= 0).all()
        assert (mu.sum(axis=0) < sizes).all()


def test_the_tallies_are_right_and_no_deaths_are_pending():
    for result in best.values():
        given = [result.run.final(f"V[{group}]") for group in groups]
        assert np.allclose(given, campaign_of(result).sum(axis=0), atol=0.01)
        assert result.run.final("I") < 1
        assert abs(result.exact.cost / result.cost - 1) < 2e-3


def test_our_method_matches_the_library_which_beats_the_rules_in_the_slow_epidemic():
    assert abs(deaths(ours, slow) / best[slow_R0].cost - 1) < 0.03
    assert (saved > -0.002).all() and saved[slow_R0] > 0.1 and saved[R0] < 0.005


def test_the_best_campaigns_have_the_shapes_described():
    assert campaign_of(best[slow_R0])[:3, 0].min() > 0.9 * supply
    assert campaign_of(best[slow_R0])[:, 3].sum() < 0.1 * weeks * supply
    assert campaign_of(best[R0])[:5, 3].min() > 0.99 * supply
    assert campaign_of(best[2.0])[0].argmax() == 0


def test_fewer_of_the_old_die_than_if_they_had_come_first():
    assert old_dead < 0.9 * old_dead_if_first


def test_a_start_with_the_youngest_ends_in_a_worse_local_optimum():
    assert stuck[0].argmax() == 0 and campaign_of(best[switch_R0])[0].argmax() == 3
    assert deaths(stuck, models[switch_R0]) > 1.01 * best[switch_R0].cost


def test_starting_with_the_old_is_the_smaller_gamble():
    assert too_hopeful > 2 * too_gloomy > 0


def test_the_theorem_of_the_lowest_peak_is_met_and_not_beaten():
    result = et.optimize(peak_problem(1.01 * lowest_peak), et.AugmentedLagrangian(1, 0))
    assert result.run.peak("I") < 1.012 * lowest_peak
    with pytest.raises(et.InfeasibleError):
        et.optimize(peak_problem(0.99 * lowest_peak), et.AugmentedLagrangian(1, 0))
