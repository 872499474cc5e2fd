import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ipi_petsc.graph.components import components


@pytest.mark.parametrize("seed", range(5))
def test_components_agree_with_scipy_and_come_after_their_successors(seed):
    graph = sp.random(300, 300, 0.001 + 0.001 * seed, "csr", random_state=seed)
    labels, edges = components(graph.indptr, graph.indices).labels(), graph.tocoo()
    count, theirs = connected_components(graph, connection="strong")
    assert len(set(zip(labels, theirs, strict=True))) == count == labels.max() + 1
    assert (labels[edges.row] >= labels[edges.col]).all()
