import gzip
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from loading import value_of, write
from model_files import FLAT, VALUE, G, P
from reference import assert_close, optimal_value, random_model


def test_arrays_in_files():
    np.save("g.npy", G), np.save("P.npy", P), np.savez_compressed("both.npz", P=P, g=G)
    scipy.io.mmwrite("P.mtx", FLAT, precision=17), scipy.io.mmwrite("g.mtx", G, precision=17)
    sp.save_npz("csr.npz", FLAT), sp.save_npz("coo.npz", FLAT.tocoo()), sp.save_npz("csc.npz", FLAT.tocsc())
    write("packed", gzip.compress(Path("P.mtx").read_bytes()))
    for name in ("P.npy", "P.mtx", "csr.npz", "coo.npz", "csc.npz", "packed"):
        for costs in ("g.npy", "g.mtx"):
            assert_close(value_of(name, costs), VALUE)
    assert_close(value_of("both.npz"), VALUE)


def test_matlab():
    cells = np.empty((1, 3), object)
    for action in range(3):
        cells[0, action] = sp.csc_matrix(P[:, action])
    for transitions in (P.transpose(0, 2, 1), cells):
        scipy.io.savemat("m.mat", {"P": transitions, "R": -G, "discount": 0.9})
        assert_close(value_of("m.mat", discount=None), -VALUE)
    cube, costs = random_model(1, n=3, m=3)
    per_transition = np.repeat(-costs[:, None, :], 3, axis=1)
    for action in range(3):
        cells[0, action] = cube[:, action]
    for transitions in (cube.transpose(0, 2, 1), cells):
        scipy.io.savemat("m.mat", {"P": transitions, "R": per_transition})
        assert_close(value_of("m.mat"), -optimal_value(cube, costs, 0.9))
