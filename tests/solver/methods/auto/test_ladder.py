from ipi_petsc.solver.linear.threshold_ilu import Factored
from ipi_petsc.solver.methods.auto.ladder import Ladder, Shape


def test_the_ladder_climbs_on_failure_and_descends_when_the_rung_below_was_cheaper():
    ladder = Ladder(Shape(1000, 5000, span=900, horizon=1000), 1e5, 1e5, "shift")
    names = [ladder.rung.name]
    for entries in (None, None, 5000, 9000, 12_000):
        if entries:
            ladder.has_factored(Factored(entries, 3 * entries, False, was_short_of_room=entries > 10_000))
        ladder.observe(10, 2.0, True)
        if not ladder.is_at_top and ladder.failed():
            names.append(ladder.rung.name)
    assert names == ["richardson+shift", "fbcgs+shift", *(f"fbcgs+ilut({bar})" for bar in (0.03, 0.006, 0.0012))]
    assert ladder.is_at_top
    ladder.observe(500, 1.0, True)
    assert ladder.succeeded() and ladder.rung.name == "fbcgs+ilut(0.006)"
    ladder.observe(1, 8.0, False)
    assert not ladder.succeeded()


def test_a_model_that_mixes_slowly_starts_with_factors_unless_its_horizon_is_short():
    assert Ladder(Shape(10_000, 40_000, span=100, horizon=1000), 1e6, 1e9, "shift").rung.pc == "ilut"
    assert Ladder(Shape(10_000, 40_000, span=100, horizon=10), 1e6, 1e9, "shift").rung.pc == "shift"


def test_bicgstab_may_run_out_its_allowance_where_factors_are_dear():
    for entries, may_give_up in ((3000, True), (100_000, False)):
        ladder = Ladder(Shape(1000, entries, span=900, horizon=100), 1e7, 1e9, "shift")
        assert ladder.may_give_up
        ladder.failed()
        assert ladder.may_give_up == may_give_up


def test_factors_outgrow_the_memory_budget_only_after_long_solves_and_within_the_machine():
    for most_room, grows in ((1e9, True), (2e5, False)):
        ladder = Ladder(Shape(10_000, 40_000, span=100, horizon=1000), 1e5, most_room, "shift")
        ladder.has_factored(Factored(12_000, 36_000, False, was_short_of_room=True))
        ladder.observe(5, 0.1, True)
        assert ladder.is_at_top
        ladder.observe(500, 0.1, False)
        assert ladder.failed() == grows and (ladder.rung.room > 1e5) == grows
