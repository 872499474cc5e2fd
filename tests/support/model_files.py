"""Small models, as the tests of several formats write them."""

import struct

import numpy as np
import scipy.sparse as sp

import ipi_petsc as ipi
from reference import optimal_value, random_model

P, G = random_model(0, n=5, m=3)


G[1, 1] = 0


FLAT = sp.csr_matrix(P.reshape(15, 5))


VALUE = optimal_value(P, G, 0.9)


TRA = "# two states\n2 3 4\n0 0 0 1/4 wait\n0 0 1 0.75 wait\n0 1 1 1 go\n1 0 0 1 wait\n"


SREW = "# State rewards\n2 1\n1 2.5\n"


TREW = "2 3 2\n0 0 1 4\n0 1 1 7/2\n"


def npy_claiming(shape):
    header = str({"descr": "<f8", "fortran_order": False, "shape": shape}).encode()
    return b"\x93NUMPY\x01\x00" + struct.pack("<H", len(header)) + header + bytes(16)


def labelled_model():
    rewards = np.array([[1, -np.inf], [0, 2.0]])
    chances = [[[0.5, 0.5], [1, 0]], [[0, 1], [0.25, 0.75]]]
    labels = {"state_labels": ["low", "high"], "action_labels": ["wait", "é"]}
    return ipi.MDP(chances, rewards=rewards, discount=0.5, action_axis=1, **labels)
