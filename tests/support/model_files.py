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


def stock_with_prices(**keywords):
    """Large enough to be called on meshes. The price moves with the stock, which is not its neighbour."""
    return ipi.MDP.from_shocks(
        lambda s, order, demand: (np.maximum(s.stock + s.due - demand, 0) % 12, order, (s.price + demand) % 3),
        {"demand": (range(30), np.full(30, 1 / 30))},
        lambda s, order, demand: 0.1 * s.stock + (s.price + 1) * order / 3 + np.maximum(demand - s.stock - s.due, 0),
        **{"discount": 0.9, "state_space": {"stock": 12, "due": 8, "price": 3}, "action_space": {"order": 8}}
        | keywords,
    )


def product_with_discounts():
    chain = np.array([[0.7, 0.3], [0.1, 0.9]])
    after, costs = np.arange(16).reshape(8, 2) // 2 ^ np.array([0, 1]), np.arange(16.0).reshape(8, 2) % 5
    return ipi.MDP.from_post_decision(after, ipi.kron(chain, chain, chain), costs, 0.5 + costs / 10)
