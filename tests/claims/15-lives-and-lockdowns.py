"""What the text of chapter 15 claims. These run in the chapter's kernel, after its solutions."""

INFEASIBLE_SETTINGS = [{"beds": 0.0001}, {"death_limit": 0.001}]


def test_our_solver_agrees_with_the_library():
    assert (
        abs(lockdown_days(mu) / frontier[3000].cost - 1) < 0.003 and abs(deaths(mu) / d - 1) < 0.003
    )


def test_the_frontier_falls_and_dominates_the_plan_that_fills_the_wards():
    assert np.all(np.diff(days) < 0)
    assert same_toll.cost < full_wards.cost < half_toll.cost < 1.3 * full_wards.cost


def test_the_three_plans_brake_mitigate_and_suppress():
    assert infected[500] < 0.1 and 0.5 < infected[6000] < 1 - nothing.run.final("S")
    assert frontier[500].run.peak("C") < B < frontier[3000].run.peak("C")


def test_the_three_ways_to_the_price_agree():
    assert np.allclose(list(ways.values()), by_slope, rtol=0.03) and free.sum() > 10
    # Away from the ends, where the price bends sharply, a slope is the mean of its two prices.
    assert np.allclose(slopes[1:-3], ((prices[1:] + prices[:-1]) / 2)[1:-3], rtol=0.08)


def test_the_frontier_is_not_convex():
    assert price(frontier[2000]) < 0.8 * price(frontier[4000])


def test_weighted_sums_find_efficient_plans_but_skip_the_middle():
    assert tolls.is_monotonic_decreasing and not tolls.between(1000, 4500).any()
    assert tolls[190] > 4500 and tolls[200] < 1000
    on_frontier = np.interp(tolls, limits, days)
    assert np.allclose(outcomes["lockdown days"], on_frontier, atol=4)


def test_the_plan_for_3000_lies_above_the_line_between_two_others_from_any_start():
    assert 190 < tipping < 200 and price(frontier[2500]) < price(frontier[3000]) < price(
        frontier[3500]
    )
    bulge = heights[3000]
    rng = np.random.default_rng(0)
    guesses = [rng.uniform(0, 0.8, 30) for _ in range(4)]
    retried = [et.optimize(frontier[3000].problem, once, guess=guess).cost for guess in guesses]
    assert bulge > 5 and min(retried) > frontier[3000].cost - 0.1


def test_immunity_has_increasing_returns():
    assert np.allclose(-np.diff(holding)[::2], [0.08, 0.18], atol=0.005)
    assert plain_prices.is_monotonic_increasing and plain_prices[2500] > 1.2 * plain_prices[1000]


def test_the_stratified_model_has_the_equations_that_we_meant():
    assert np.allclose(by_library, by_scipy, rtol=1e-3)


def test_targeting_lowers_the_average_burden_and_shifts_it():
    gain = table["one rule"] - table["two rules: average"]
    assert (gain > 0).all() and gain[3000] > 0.4 * table.loc[3000, "one rule"]
    assert table.loc[2000, "the old"] > table.loc[2000, "one rule"] > table.loc[2000, "the young"]
    assert table.loc[100, "the old"] < 0.1 * table.loc[100, "the young"]
    assert table.loc[100, "the young"] > table.loc[100, "one rule"]


def replayed_with_infections(result, age, extra):
    """The final deaths if a share `extra` of the population is infected on day 200."""
    state = result.run.states[70].copy()
    state[targeted.compartments.index(f"S[{age}]")] -= extra
    state[targeted.compartments.index(f"E[{age}]")] += extra
    rest = {name: np.repeat(result.plan[name][5:], 14) for name in targeted.controls}
    return et.simulate(targeted, state, 700, rest, start=200, step=2).final("D")


def test_the_costates_give_the_deaths_from_one_more_infection():
    for limit in (2000, 100):
        for age in shares:
            more, same = (replayed_with_infections(two_rules[limit], age, k) for k in (1e-10, 0))
            expected = deaths_from_infection(two_rules[limit], age, day=200)
            assert abs((more - same) / 1e-10 / expected - 1) < 0.01


def test_the_age_of_a_case_matters_under_shielding_but_not_under_suppression():
    own, shielding, suppressing = (caused[column] for column in caused)
    assert shielding["old"] > 5 * abs(shielding["young"])
    assert np.allclose(shielding, own, rtol=0.25)
    assert abs(suppressing["young"] / suppressing["old"] - 1) < 0.25 and suppressing.min() > 5


def test_a_late_vaccine_undoes_suppression():
    assert late[500] > 7000 and late[5000] < 5100 and late[3000] < late[500]
    assert abs(with_delay(frontier[500], 0).final("D") / PER_MILLION - 500) < 1


def test_steps_of_two_days_give_the_deaths_of_the_differential_equation():
    for results in (frontier, plain_frontier, one_rule, two_rules):
        for result in results.values():
            assert abs(result.exact.run.final("D") / result.run.final("D") - 1) < 1e-3


def test_the_price_of_a_budget_of_days_is_the_reciprocal_of_the_price_of_a_life():
    turned = et.optimize(within_budget(frontier[3000].cost), once, guess=np.full(30, 0.3))
    assert abs(turned.prices[0] * frontier[3000].prices[0] - 1) < 0.02


def test_a_cap_on_the_days_of_the_old_costs_the_young_and_has_its_price():
    assert extra > 0 and abs((fair.cost - fairer(152).cost) / 2 / fair.prices[1] - 1) < 0.1


def test_counting_years_of_life_changes_the_plan_little():
    assert shift["days"].abs().max() < 20
    assert shift["deaths"]["young"] < 0 < shift["deaths"]["old"]
