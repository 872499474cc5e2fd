"""A small model with labels, and a policy for it that chooses at random."""

import numpy as np
import scipy.sparse as sp

import ipi_petsc as ipi
from reference import make, random_model

P, G = random_model(0, n=5)


STATES, ACTIONS = list("abcde"), ["stay", "left", "right"]


MIXED = np.random.default_rng(0).dirichlet(np.ones(3), 5)


def named():
    return make(P, G, state_labels=STATES, action_labels=ACTIONS)


def chain(matrix, **keywords):
    return ipi.MDP(sp.csr_matrix(matrix), costs=np.zeros(np.shape(matrix)[0]), discount=0.5, **keywords)
