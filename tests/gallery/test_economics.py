import numpy as np

import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.mdp import model_of
from ipi_petsc.model.transitions.shared import SharedRows
from reference import assert_close, dense_form, optimal_value


def test_the_compact_gallery_models():
    for mdp in (gallery.savings(12, 3), gallery.inventory(25, 4), gallery.replacement(2, 5)):
        P, g = dense_form(ipi.MDP.from_pairs(**mdp.to_pairs()))
        assert isinstance(model_of(mdp).transitions, SharedRows) and mdp.state_space.size == mdp.n_states
        assert_close(np.abs(ipi.solve(mdp).value), np.abs(optimal_value(P, g, mdp.discount)))
    orders = ipi.solve(gallery.inventory()).to_frame().query("action > 0")
    assert (orders.stock + orders.action).nunique() == 1 and list(orders.stock) == list(range(len(orders)))  # (s, S)
    household = gallery.savings(20, 5)
    shares = ipi.stationary_distribution(household, ipi.solve(household)).reshape(20, 5).sum(axis=0)
    assert_close(shares, np.array([1, 4, 6, 4, 1]) / 16)
