import numpy as np
import pytest

import ipi_petsc as ipi

N = 300


def with_a_mask(s, a, _):
    costs = np.abs(a.y - s.x / 2) + a.way + 0.0 * s.kind
    costs[np.broadcast_to((s.kind == 1) & (a.way == 0), costs.shape)] = np.inf
    return costs


@pytest.mark.parametrize(
    ("cost", "is_shown"),
    [
        (lambda s, a, _: np.where((s.kind == 1) & (a.way == 0), np.inf, np.abs(a.y - s.x / 2) + a.way), True),
        (lambda s, a, _: np.where((a.y <= s.x) & (a.way >= s.kind), np.abs(a.y - s.x / 2) + a.way, np.inf), True),
        (lambda s, a, _: np.abs(a.y - s.x / 2) + a.way + np.where(a.way < s.kind, np.inf, 0), True),
        (with_a_mask, False),
        # Only the ends of the line of states lack the action.
        (lambda s, a, _: np.where((a.way == 0) & (s.x % (N - 1) == 0), np.inf, np.abs(a.y - s.x / 2) + a.way), False),
    ],
)
def test_a_line_is_skipped_only_if_it_is_shown_to_be_unavailable(cost, is_shown):
    def solved(**keywords):
        axes = {"state_space": {"kind": 2, "x": N}, "action_space": {"way": 2, "y": N}}
        mdp = ipi.MDP.from_shocks(lambda s, a, _: s, {}, cost, 0.5, **axes, **keywords)
        return mdp, ipi.solve(mdp).value

    mdp, value = solved(store=False, monotone={"x": "y"})
    assert value == pytest.approx(solved()[1])
    assert [mdp._model.pairs.is_barred(state, 0, ("x", "y")) for state in (0, N)] == [False, is_shown]
