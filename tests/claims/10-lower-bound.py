"""What the text of chapter 10 claims. These run in the chapter's kernel, after all its cells."""

INFEASIBLE_SETTINGS = [{"beds": 0.001}]


def growth_removed_by_lockdown(susceptible):
    return growth(beta * susceptible) - growth(r_bar * beta * susceptible)


def test_the_model_in_five_numbers_is_the_papers_model():
    assert np.allclose(run_with(beta * free["S"][:-1]), rescaled(free), rtol=1e-9, atol=0)


def test_feasible_plans_obey_every_row():
    assert best.feasible and obeys(as_vector(best.run), rows)
    assert obeys(as_vector(problem.simulate(np.ones(105))), rows)


def test_the_conditions_that_the_derivation_states_hold():
    assert np.argmax([np.linalg.matrix_power(P, m)[-1].min() for m in range(60)]) == 12
    assert floor[-13] > 1 / p.R0 and (1 - p.nu) * (1 - p.gamma) > p.nu * beta.max()
    # The coefficient c is negative.
    assert (growth_removed_by_lockdown(floor[now]) < growth_removed_by_lockdown(S0)).all()


def test_the_tie_raises_the_bound_and_makes_the_hole_shallower():
    assert 200 < cost @ loose < cost @ tight - 8
    assert hole[0] > hole[1] + 2


def test_the_multipliers_prove_the_bound_and_are_the_price_of_growth():
    assert abs(by_hand - cost @ tight) < 0.01 and rounded < inflated < by_hand
    assert abs(np.median(prices) * np.median(growth_removed_by_lockdown(floor[now])) - 1) < 0.1


def test_the_librarys_bound_is_verified_and_a_little_tighter_than_ours():
    assert (
        verified == bound.value and 0.97 * max(bound.value, 256) < by_hand < bound.value < best.cost
    )


def test_longer_spells_come_closer_to_the_chord_and_daily_switching_gains_nothing():
    assert (np.diff(list(rates.values())[1:]) < 0).all() and rates["1-day spells"] >= steady


def test_our_plan_leaves_some_beds_empty_and_stays_above_the_floor():
    assert mean_load < 0.99 and (best.run["S"] >= floor).all()


def test_the_bound_proves_that_the_hopeless_problem_has_no_feasible_plan():
    assert nothing.value == np.inf
