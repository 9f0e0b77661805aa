"""What the text of chapter 13 claims, at the default settings."""

INFEASIBLE_SETTINGS = [{"beds": 0.01}]


def test_the_reports_are_those_that_the_text_quotes():
    assert len(reports) == 406 and (reports[230], reports[237]) == (420, 750)


def test_the_band_of_a_fit_with_constant_parameters_does_not_hold():
    assert np.mean(fit_held) < 0.6


def test_the_ensemble_follows_the_exact_filter():
    assert toy_gap < 0.1 * width.mean() and np.allclose(own_width, width, rtol=0.1)


def test_the_filter_finds_the_lockdown_and_the_autumn_wave():
    assert 20 < below_one < 45 and median_R0[50:110].max() < 1 and median_R0[237] > 1.4
    assert fans[237][-1, 0] < reports[265] < fans[237][-1, 4]


def test_the_filter_beats_the_baseline_and_its_later_bands_are_too_wide():
    tuned, later = scores.loc["tuned on", "filter"], scores.loc["later", "filter"]
    assert in_spring > 0.88 and tuned["in 95% band"] > 0.9 and max(ratios) < 0.8
    assert later["in 95% band"] > 0.97 and later["in 50% band"] > 0.6


def test_our_filter_scores_as_the_library_does():
    assert abs(library_loss / own_loss - 1) < 0.03


def test_the_short_plan_acts_at_once_and_keeps_its_risk_but_the_long_plan_does_not():
    assert risk_without > 0.4 and risk_with < 0.12 and result.plan["distancing"][0] > 0.9
    assert low_R0[237] < 1.1 and high_R0[237] > 2 and long_risk > 0.15


def test_the_weekly_planner_adapts_to_each_world_and_keeps_within_the_beds():
    assert cost[1, "weekly"] < cost[1, "once"] < cost[1.5, "weekly"] < cost[2, "weekly"]
    weekly_load = max(load[w, "weekly"] for w in worlds)
    assert load[1.5, "once"] < 1 < load[2, "once"] and weekly_load < 0.5


def test_the_reports_say_little_about_the_transmission_of_today():
    assert abs(settled / (eta**2 * TAU / 2) - 1) < 0.06 and 0.65 < seeing / blind**2 < 1


def test_weekly_reports_forecast_about_as_well_as_daily_ones():
    assert 0.95 < weekly_loss / library_loss < 1.15
