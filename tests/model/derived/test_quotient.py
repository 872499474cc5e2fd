import ipi_petsc as ipi


def test_a_model_with_one_pair_that_shares_its_row():
    mdp = ipi.MDP.from_post_decision([[0]], [[1.0]], [[1]], 0.9)
    assert ipi.solve(mdp, target=[0]).value.tolist() == [0]
