"""Run by solver/criteria/test_staged_question.py under mpiexec. It repeats some tests on all the ranks together."""

import sys
import warnings

from mpi4py import MPI

from tests.answers import test_distributions, test_off_grid_runs
from tests.model.stages import test_stages
from tests.solver.criteria import test_finite_question, test_periodic, test_staged_horizon, test_time_horizon

warnings.filterwarnings("ignore", ".*has no available action|the average ignores")
for form in ("shocks", "listed"):
    test_staged_horizon.check_against_a_loop(form)
    test_staged_horizon.test_targets_that_stay_or_move(form, None)
    test_distributions.test_the_means_add_up_to_the_value(form)
    test_stages.test_files_keep_the_stages(form)
test_staged_horizon.test_a_life_cycle_with_age_as_an_axis({"wealth": "saved"})
test_periodic.test_the_average_a_target_and_a_random_policy(1)
test_periodic.test_a_reservoir(40, {})
test_finite_question.test_what_cannot_avoid_a_dead_end_is_worth_infinity(0)
test_finite_question.test_a_dead_end_that_no_probe_meets_is_found_in_the_solve()
test_finite_question.test_discounts_above_one_that_multiply_to_zero(0)
test_time_horizon.test_a_policys_costs_within_a_time(0.3)
test_distributions.test_any_policy(0)
test_distributions.test_times(0)
test_off_grid_runs.test_it_looks_one_step_ahead({"stages": {"t": 6}})
sys.stdout.write(f"rank {MPI.COMM_WORLD.rank} passed\n")
