"""What the text of chapter 8 claims, tested in its kernel at the default settings."""

INFEASIBLE_SETTINGS = [{"budget": 2e7}]  # more than the largest dose everywhere would use


def test_the_assembled_matrices_are_those_of_the_library():
    assert np.allclose(M, coarse.model.areas)
    probe = np.random.default_rng(0).random(x0.shape) * [[0], [0], [1], [0], [0]]
    idle = np.zeros(shares.shape[1])
    theirs = coarse.model.derivative(probe.ravel(), coarse.nominal.parameters[0], idle, 0.0)
    assert np.allclose(theirs.reshape(5, -1)[2], G(probe, 0)[2] - p.D_rabid * K @ probe[2] / M)


def test_eulers_method_would_need_much_shorter_steps():
    assert euler_limit < 3.5


def test_the_fisher_front_has_its_known_speed():
    assert abs(front_speed - 2) < 0.04


def test_in_month_12_a_bait_is_worth_most_in_the_gap_south_of_the_ridge():
    gap = coarse.model.patches[np.argmax(first_worth[:, 4])].centroid
    assert 0 < gap.x < 35 and gap.y < -5


def test_the_page_solves_the_problem_of_the_study_and_comes_close_to_the_library():
    assert best.feasible and np.isclose(best.cost, study.value)
    assert abs(by_hand / best.cost - 1) < 0.03 and abs(by_hand / 34_033 - 1) < 0.03


def test_each_row_of_the_table_beats_the_one_above_and_the_step_matters_more_than_the_mesh():
    assert (table.diff().dropna() < 0).all(axis=None)
    assert mesh_error < step_error < 0.04


def test_the_plan_baits_beyond_the_river_and_is_idle_in_the_third_year():
    assert spent[2] < 0.02 and share_beyond > 0.7


def test_the_three_year_plan_only_postpones_infections():
    assert 3 < years_behind[0] < 4 and ours[-1] > none[-1]
    assert sick_at_end[1] > 1.3 * sick_at_end[0]
    assert (rabid[175] * model.areas) @ (model.mesh.p[0] > 20) > 0.6 * later["I"][175]


def test_a_longer_horizon_only_postpones_them_further():
    assert late_share > 0.6 and change[9] < -0.08 and change[11] > 0.02


def test_the_lasting_plan_stays_ahead_from_year_ten_on():
    year_ten = 10 * per_year
    assert all(each.feasible for each in [*rivals, winner])
    assert (leads[:, year_ten:] > 0).all() and leads[2, -1] > leads[2, year_ten]
    assert fewest_sick > 50


def test_the_pencil_calculation_predicts_the_effect_of_uniform_baiting():
    assert np.isclose(pencil, 1 - (budget / land.outline.area / 100) ** 2)  # (8.13)
    assert abs(late_rates[1] / late_rates[0] - pencil) < 0.03


def test_the_lasting_plan_keeps_its_lead_and_the_sealed_plan_does_not():
    usual, finer, without, many = trial["lead of the lasting plan"]
    assert min(usual, finer, without) > 200 and abs(many) < 0.005 * after_ten[2]
    assert fragile["no strays"] > 1.5 * without and fragile["one stray a year"] < -1000
    assert leaked < 0.1
