import struct

import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from ipi_petsc.formats import petsc_binary
from ipi_petsc.runtime.petsc import petsc
from loading import value_of, write
from model_files import FLAT, VALUE, G, P, npy_claiming
from reference import assert_close, optimal_value


def petsc_bytes(matrix, index=">i4"):
    parts = ([1211216, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices)
    return np.concatenate(parts).astype(index).tobytes() + matrix.data.astype(">f8").tobytes()


def written_by_petsc(name, array, kind):
    PETSc = petsc()
    if kind == "vector":
        item = PETSc.Vec().createWithArray(array.copy(), comm=PETSc.COMM_SELF)
    else:
        item = PETSc.Mat().createDense(array.shape, array=np.asfortranarray(array), comm=PETSc.COMM_SELF)
        item.assemble()
    viewer = PETSc.Viewer().createBinary(name, "w", comm=PETSc.COMM_SELF)
    if kind == "dense":
        viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
    item.view(viewer)
    viewer.destroy()
    return name


def test_petsc_binary():
    for index in (">i4", ">i8"):  # the cost that is 0 is absent
        assert_close(
            value_of(write("P", petsc_bytes(FLAT, index)), write("g", petsc_bytes(sp.csr_matrix(G), index))), VALUE
        )
    for kind in ("sparse", "dense"):
        assert_close(
            value_of(written_by_petsc("P.bin", FLAT.toarray(), kind), written_by_petsc("g.bin", G, kind)), VALUE
        )
    assert_close(value_of("P.bin", written_by_petsc("g.bin", G.ravel(), "vector")), VALUE)
    np.save("g.npy", G)
    assert_close(value_of("P.bin", "g.npy", mode="MAXREWARD"), -optimal_value(P, -G, 0.9))


def test_petsc_reads_what_we_write():
    PETSc, costs = petsc(), G.copy()
    costs[2, 0] = np.inf
    ipi.MDP(P, costs=costs, discount=0.9).save("P.bin", costs="g.bin")
    if PETSc.IntType != np.int32:
        pytest.skip("we write 32-bit indices")
    expected = FLAT.toarray()
    expected[6] = np.eye(5)[2]
    for name, array in (("P.bin", expected), ("g.bin", costs)):
        matrix = PETSc.Mat().create(PETSc.COMM_SELF).load(PETSc.Viewer().createBinary(name, comm=PETSc.COMM_SELF))
        assert np.array_equal(sp.csr_matrix(matrix.getValuesCSR()[::-1], shape=array.shape).toarray(), array)
    assert_close(value_of("P.bin", "g.bin"), optimal_value(P, costs, 0.9))


GOOD = petsc_bytes(FLAT)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("P.bin", GOOD[:-3], "truncated"),
        ("P.bin", GOOD[:10], "truncated"),
        ("P.bin", GOOD + GOOD, "more than one real matrix"),
        ("P.bin", struct.pack(">4q", 1211216, 10**12, 10**12, 10**15), "truncated: its header claims"),
        ("P.bin", GOOD[:76] + struct.pack(">i", 5) + GOOD[80:], "row 0: the column 5 is out of range"),
        ("P.bin", GOOD[:16] + struct.pack(">i", -1) + GOOD[20:], "row 0 claims -1"),
        ("P.bin", petsc_bytes(FLAT * 2), "P.bin with g.npy: state 0, action 0: .* sum to 2"),
        ("P.bin", petsc_bytes(FLAT[:10]), r"g.npy has shape \(5, 3\), but .* 2 actions"),
        ("P.bin", b"hello", "not a PETSc binary"),
        ("P.npy", npy_claiming((10**7, 10**7)), "truncated: its header claims"),
        ("P.mtx", b"%%MatrixMarket matrix coordinate real general\n15 5 99999999999\n1 1 1\n", "truncated"),
        ("P.mtx", b"%%MatrixMarket matrix coordinate real general\n999999999999 5 1\n1 1 1\n", "memory"),
        ("P.mtx", b"%%MatrixMarket matrix coordinate real general\n15 5 3\n1 1 1\n", "truncated"),
        ("P.mtx", b"%%MatrixMarket matrix array real general\n% a, b\n1 1\n1,5\n", "line 4: ',' is no part"),
        ("P.mat", b"MATLAB 7.3 MAT-file" + bytes(200), "-v7"),
        ("P.npz", b"PK\x03\x04 and no more", "damaged"),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_bad_binary_files(name, content, message):
    np.save("g.npy", G)
    with pytest.raises(ipi.InputError, match=message):
        value_of(write(name, content), "g.npy")


def test_other_petsc_binary_files():
    def matrix(count, scalar):
        return write("P.bin", struct.pack(">6i", 1211216, 1, 1, count, 1, 0) + np.ones(1, scalar).tobytes())

    np.save("g.npy", [2])
    assert_close(value_of(matrix(petsc_binary._CLIPPED, ">f8"), "g.npy"), [20])
    for scalar, message in ((">f4", "single precision"), (">c16", "complex")):
        with pytest.raises(ipi.FormatError, match=message):
            value_of(matrix(1, scalar), "g.npy")
