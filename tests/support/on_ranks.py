"""Run by runtime/test_communicator.py under mpiexec. Each check compares all ranks together with one rank alone."""

import pickle
import sys
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.mdp import model_of
from ipi_petsc.runtime import communicator
from reference import METHODS, Exact, assert_close, hard_model, make, optimal_value, random_model, spread_model
from tests.model import test_discounts
from tests.model.arguments import test_lookup
from tests.model.assembly import test_rates
from tests.model.callbacks import test_coordinates
from tests.model.constructors import test_from_shocks, test_post_decision, test_reachable
from tests.model.derived import test_payoff_forms, test_repricing
from tests.model.equations import test_axis_ends, test_factoring
from tests.model.linalg import test_band
from tests.model.search import test_monotone, test_promise
from tests.model.storage import test_computed
from tests.model.transitions import test_product_rows
from tests.solver.criteria import test_dispatch, test_gains, test_reduced_solve, test_targets
from unexpanded_models import FORMS, Plant, check_questions, check_uses

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
RANK, SIZE = WORLD.rank, WORLD.size
P, G = random_model(0, n=14, density=0.2)
VALUE = optimal_value(P, G, 0.5)


def every_method():
    mdp = make(P, G, 0.5)
    assert sum(WORLD.allgather(len(mdp.owned_states))) == 14 > len(mdp.owned_states)
    for settings in (
        {},
        {"method": "pi"},
        {"method": "vi", "shift": True, "sweeps": 1},
        {"method": "opi", "opi_steps": 4},
        {"ksp_type": "mr", "skipping": True},
        {"ksp_type": "sd"},
        {"ksp_type": "richardson", "pc_type": "gs"},
        {"batch_size": 2},
        {"pc_type": "ilu", "reorder": True, "reuse_pc": True, "petsc_options": {"pc_factor_levels": 1}},
    ):
        assert_close(ipi.solve(mdp, atol=1e-6, **settings).value, VALUE, 1e-5)
    together, alone = (ipi.solve(model, "ipi") for model in (mdp, make(P, G, 0.5, comm=SELF)))
    assert [step.inner_iterations for step in together.history] == [step.inner_iterations for step in alone.history]
    assert_close(together.value, alone.value, 1e-13)
    assert_close(ipi.q_values(mdp, VALUE), G + 0.5 * P @ VALUE)
    assert_close(ipi.evaluate_policy(mdp, together.policy).value, VALUE)


def every_state_at_its_own_scale():
    for seed in range(12):
        P, g = spread_model(seed, n=9)
        discount = (0.8, 1 - 1e-9)[seed % 4 == 3]
        exact, mdp = Exact(P, g, discount), make(P, g, discount)
        for settings in METHODS if seed < 3 else METHODS[: 2 if discount > 0.9 else 3]:
            if settings.get("ksp_type") not in ("mr", "sd"):  # they may stall
                exact.check(solution := ipi.solve(mdp, **settings))
        bounds = ipi.error_bounds(mdp, solution.value)
        assert (exact.errors(solution.value) <= bounds).all() and (bounds <= 1e-6 * exact.scales).all()
        assert (exact.errors(ipi.evaluate_policy(mdp, solution.policy).value) <= 1e-7 * exact.scales).all()


def large_arrays_travel_in_pieces():
    mdp, alone = make(P, G, 0.5), make(P, G, 0.5, comm=SELF)
    whole_size, communicator.PIECE_BYTES = communicator.PIECE_BYTES, 40
    mdp.save("pieces.npz")
    chain = ipi.policy_chain(mdp, np.zeros(14, int))[0]
    communicator.PIECE_BYTES = whole_size
    assert model_of(ipi.load("pieces.npz")).fingerprint() == model_of(alone).fingerprint()
    assert_close(chain.toarray(), P[:, 0])


def gallery_models():
    for build in (
        lambda **k: gallery.sis(150, **k),
        lambda **k: gallery.garnet(60, 3, 3, **k),
        lambda **k: gallery.dense(11, 2, **k),
        lambda **k: gallery.grid(8, **k),
        lambda **k: gallery.tandem(9, **k),
        lambda **k: make(*hard_model(0, 30, 3, "deterministic", "traps"), 0.999, **k),
    ):
        together, alone = build(), build(comm=SELF)
        assert model_of(together).fingerprint() == model_of(alone).fingerprint()
        assert_close(ipi.solve(together).value, ipi.solve(alone).value)
    epidemic = gallery.sis(1500)
    entries, states = (
        WORLD.allgather(model_of(epidemic).pairs.size().entries),
        WORLD.allgather(len(epidemic.owned_states)),
    )
    assert max(entries) < 2.5 * min(entries) and max(states) > 1.1 * min(states)


def every_criterion():
    for check in test_dispatch.CHECKS:
        for seed in range(8 if SIZE == 2 else 2):
            check(seed, [{}])
    for question in ({"horizon": 4}, {"criterion": "average"}, {"target": [0]}):
        together, alone = (ipi.solve(gallery.tandem(6, comm=comm), **question) for comm in (WORLD, SELF))
        assert_close(together.value, alone.value, 1e-6)


def long_processes():
    test_reduced_solve.test_crossing_a_grid("two holes", "max_reach", 24, "auto")
    test_gains.test_the_long_run_of_a_queue("rare cost", 400, "auto")
    if SIZE == 2:
        test_reduced_solve.test_emptying_a_queue("cheap drift away", 1000, "pi")
        test_reduced_solve.test_emptying_a_queue("wells", 1000, "auto")
        test_gains.test_the_long_run_of_a_queue("wells", 1000, "auto")
        test_reduced_solve.test_a_long_chain_of_components(100, 2)


def models_as_people_write_them():
    for seed in range(4 if SIZE == 2 else 1):
        test_post_decision.check_twins(seed, [{}, {"method": "pi"}])
    together, alone = (gallery.inventory(89, 3, comm=comm) for comm in (WORLD, SELF))
    assert model_of(together).fingerprint() == model_of(alone).fingerprint()
    assert model_of(together).rows.matrix.n_rows <= 90
    test_coordinates.test_callbacks_in_coordinates()
    test_reachable.test_reachable_states_keep_their_objects()
    test_repricing.test_new_costs_share_the_transitions()


def models_that_are_not_written_out():
    for form in FORMS if SIZE == 2 else ("kron", "computed monotone"):
        check_questions(Plant(0), form, [{}, {"method": "pi"}, {"ksp_type": "gmres", "pc_type": "jacobi"}])
        check_uses(Plant(1), form)
        together, alone = (Plant(0).build(form, comm=comm) for comm in (WORLD, SELF))
        assert model_of(together).fingerprint() == model_of(alone).fingerprint()
    for build in (partial(gallery.savings, 300, 25), partial(gallery.lost_sales, 3), partial(gallery.growth, 500)):
        assert_close(*(ipi.solve(build(comm=comm)).value for comm in (WORLD, SELF)), 1e-7)
    test_monotone.test_a_broken_promise_names_a_state(False)
    assert ipi.solve(test_monotone.queue(48, 0.1, monotone=True)).policy[-1] == 2
    with pytest.raises(ipi.OptionError, match="cannot be pickled"):
        pickle.dumps(ipi.gallery.forest())
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        ipi.solve(test_axis_ends.cake(0.1))
    assert len(said) == (RANK == 0)
    test_computed.test_a_fault_is_found_in_the_pass_that_meets_it(*test_computed.FAULTS[0])


def using_an_answer():
    mixed = np.random.default_rng(0).dirichlet(np.ones(3), 14)
    results = []
    for mdp in (make(P, G, 0.5), make(P, G, 0.5, comm=SELF)):
        solution = ipi.solve(mdp)
        runs = ipi.simulate(mdp, mixed, start=3, steps=20, runs=3, seed=1)
        staged = ipi.simulate(mdp, ipi.solve(mdp, horizon=3), start=3, steps=3, seed=1)
        loss = solution.to_frame(runner_up=True).loss.to_numpy()
        shares = ipi.stationary_distribution(mdp, mixed)
        results.append((runs.states, staged.actions, loss, shares, ipi.evaluate_policy(mdp, mixed).value))
    for together, alone in zip(*results, strict=True):
        assert_close(together, alone)


def names_and_questions():
    test_lookup.test_stages_and_an_end_follow_their_labels()
    test_lookup.test_numbers_that_can_only_be_labels_are_labels()
    for seed in range(4):
        test_targets.test_avoid_against_a_search_of_all_policies(seed)
    with pytest.raises(ipi.InputWarning, match="Rmax"):  # which is an error here, and must then be so on all ranks
        ipi.solve(ipi.MDP(np.eye(4), rewards=np.ones(4)), target=[1])


def own_rows_and_an_empty_rank():
    bounds = [0, 0, *np.linspace(0, 14, SIZE).astype(int)[1:]]
    own = slice(*bounds[RANK : RANK + 2])
    mdp = ipi.MDP(sp.csr_matrix(P[own].reshape(-1, 14)), costs=G[own], discount=0.5, local=True)
    for settings in ({}, {"method": "pi"}, {"pc_type": "ilu", "reorder": True, "skipping": True, "sweeps": 2}):
        solution = ipi.solve(mdp, gather=False, **settings)
        assert solution.states == range(own.start, own.stop) and np.allclose(solution.value, VALUE[own])
    solution.save("local.npz")
    assert_close(ipi.load_solution("local.npz").value, VALUE)
    assert_close(ipi.solve(make(np.ones((1, 1, 1)), [[1.0]], 0.99)).value, [100])


def callbacks_see_mostly_their_own_states():
    seen = set()
    mdp = ipi.MDP.from_function(5000, 1, lambda s, a: seen.add(s) or {(s + 1) % 5000: 1}, lambda s, a: 1, 0.5)
    assert len(seen - set(mdp.owned_states)) <= 128 and len(seen) < 3000
    assert_close(ipi.solve(mdp).value, np.full(5000, 2))


def any_communicator():
    half = WORLD.Split(RANK % 2)
    assert_close(ipi.solve(make(P, (1 + RANK % 2) * G, 0.5, comm=half)).value, (1 + RANK % 2) * VALUE)


def files():
    mdp = make(P, G, 0.5)
    for names in (["m.npz"], ["m.csv"], ["m.umb"], ["P.bin", "g.bin"]):
        mdp.save(*names)
        loaded = ipi.load(*names, discount=0.5)
        assert len(loaded.owned_states) < 14
        assert_close(ipi.solve(loaded).value, VALUE)
    ending = ipi.solve(make(P * 0.75, G, 0.5, substochastic=True))
    assert_close(ending.value, [*optimal_value(P, G, 0.375), 0])
    ipi.solve(mdp, checkpoint="c.npz")
    assert ipi.solve(make(P, G, 0.5, comm=SELF), resume="c.npz", atol=1e-8).iterations == 0


def shocks_rates_and_discounts():
    test_from_shocks.test_outcomes_are_merged_as_a_loop_would(store=True)
    test_payoff_forms.test_scalar_functions_points_and_objects()
    for form in ("generators", "events on demand", "post-decision"):
        test_rates.test_every_constructor_takes_rates(form)
    test_rates.test_a_state_that_is_never_left()
    test_rates.test_rates_far_apart_keep_the_promise(5)
    test_rates.test_the_questions_about_a_queue_with_one_speed()
    for form in ("arrays", "shared", "on demand"):
        test_discounts.test_the_value_is_that_of_a_textbook_loop(form, "pair")
    test_discounts.test_discounting_is_not_the_models_own_end()


def found_structure():
    test_factoring.test_axes_that_move_together_need_not_be_neighbours(store=True)
    test_factoring.test_a_fault_at_one_available_pair_names_it_and_the_shock(store=False)
    test_band.test_a_level_that_moves_slowly_beside_a_chain(store=True)
    test_band.test_a_level_that_moves_slowly_beside_a_chain(store=False)
    test_product_rows.check_uses_of_random_products(range(6))
    solution = ipi.solve(test_promise.household(60, store=False))
    assert_close(test_promise.best_of_all(60, solution.value), solution.value, 1e-7)


def means_from_meshes_do_not_depend_on_the_ranks():
    """Else a checkpoint would not resume on another number of them."""
    chances = np.random.default_rng(0).dirichlet(np.ones(37), 7)
    axes = {"state_space": {"x": 1001, "z": 7}, "action_space": {"a": 13}}
    for given in (chances[0], lambda s, a: chances[s.z]):
        stated = lambda s, a, w: (a, s.z), {"w": (range(37), given)}, lambda s, a, w: np.sqrt(s.x * w + a + s.z), 0.9
        together, alone = (ipi.MDP.from_shocks(*stated, **axes, comm=comm) for comm in (None, MPI.COMM_SELF))
        assert model_of(together).fingerprint() == model_of(alone).fingerprint()


def an_error_on_one_rank_is_raised_on_all():
    bad = P.copy()
    bad[13, 0] *= 2
    last = RANK == SIZE - 1
    for error, message, action in (
        (ipi.ModelError, "state 13, action 0", lambda: make(bad, G)),
        (
            ipi.ModelError,
            "state 8.*ZeroDivision",
            lambda: ipi.MDP.from_function(9, 1, lambda s, a: {s: 1}, lambda s, a: 1 / (8 - s), 0.5),
        ),
        (ipi.ModelError, "disagree", lambda: make(P, G, 0.6 if last else 0.5)),
        (ipi.ModelError, "discount", lambda: make(P, G, -2 if last else 0.5)),
        (ZeroDivisionError, "division", lambda: ipi.solve(make(P, G), callback=lambda step: 1 / (not last))),
        (ipi.OutputError, "does not exist", lambda: ipi.solve(make(P, G), checkpoint="no/such/c.npz")),
        (ipi.FormatError, "cannot read", lambda: ipi.load("none.npz" if last else "m.npz")),
    ):
        with pytest.raises(error, match=message):
            action()


CHECKS = (
    every_method, every_state_at_its_own_scale, large_arrays_travel_in_pieces,
    gallery_models, own_rows_and_an_empty_rank, callbacks_see_mostly_their_own_states,
    every_criterion, long_processes, models_as_people_write_them, using_an_answer, any_communicator,
    models_that_are_not_written_out, names_and_questions, files, shocks_rates_and_discounts,
    found_structure, means_from_meshes_do_not_depend_on_the_ranks, an_error_on_one_rank_is_raised_on_all,
)  # fmt: skip

if __name__ == "__main__":
    for check in CHECKS:
        check()
    sys.stdout.write(f"rank {RANK} passed\n")
