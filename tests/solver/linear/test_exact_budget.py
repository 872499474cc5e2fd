from ipi_petsc.solver.linear.exact_budget import ExactBudget


def test_failed_tries_take_a_small_share_however_long_a_ksp_drags():
    budget, spent, tried = ExactBudget(10_000, 40_000), 0.0, []
    for _ in range(10_000):
        spent += 1e7
        budget.spend(1e7, spent)
        if allowance := budget.allowance():
            budget.failed(allowance)
            tried.append(allowance)
    assert sum(tried) <= spent / 8 and max(tried) > spent / 50 and len(tried) < 10


def test_steps_that_are_cheap_but_many_are_not_replaced_by_dearer_ones():
    budget = ExactBudget(10_000, 40_000)
    for _ in range(1000):
        budget.start_inexact_step()
        budget.spend(1e7, 1e7)
    assert 0 < budget.allowance() <= 2e7


def test_dear_exact_steps_give_the_ksp_another_turn():
    budget = ExactBudget(10_000, 40_000)
    budget.spend(1e10, 1e10)
    steps = 0
    while budget.allowance() and steps < 100:
        budget.succeeded(1e9)
        steps += 1
    assert 5 < steps < 30
