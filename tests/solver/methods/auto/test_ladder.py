from ipi_petsc.solver.methods.auto.ladder import Ladder, Shape


def test_the_ladder_climbs_on_failure_and_descends_when_the_rung_below_was_cheaper():
    ladder = Ladder(Shape(1000, 5000, False), 1e5, lambda levels: 5000 * (1 + levels), "shift")
    names = [ladder.rung.name]
    while True:
        ladder.observe(10, 2.0, True)
        if not ladder.failed(False):
            break
        names.append(ladder.rung.name)
    assert names[:3] == ["richardson+shift", "gmres+shift", "bcgs+ilu(0)"] and len(names) > 3
    assert ladder.rung.entries <= 1e5 and ladder.is_at_top
    top = ladder.rung.levels
    ladder.observe(500, 1.0, True)
    assert ladder.succeeded() and ladder.rung.levels < top
    ladder.observe(1, 8.0, False)
    assert not ladder.succeeded()
