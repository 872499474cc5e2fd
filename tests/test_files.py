"""PRISM, the binary formats, our own formats, and other projects' files."""

import contextlib
import gzip
import json
import struct
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import checker_files
import ipi_petsc as ipi
from commands import ROOT
from ipi_petsc.mdp import model_of
from ipi_petsc.runtime.petsc import petsc
from reference import assert_close, optimal_value, random_model

P, G = random_model(0, n=5, m=3)
G[1, 1] = 0
FLAT = sp.csr_matrix(P.reshape(15, 5))
VALUE = optimal_value(P, G, 0.9)

TRA = "# two states\n2 3 4\n0 0 0 1/4 wait\n0 0 1 0.75 wait\n0 1 1 1 go\n1 0 0 1 wait\n"
SREW = "# State rewards\n2 1\n1 2.5\n"
TREW = "2 3 2\n0 0 1 4\n0 1 1 7/2\n"


def value_of(path, costs=None, **keywords):
    return ipi.solve(ipi.load(path, costs, **{"discount": 0.9} | keywords)).value


def write(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def petsc_bytes(matrix, index=">i4"):
    parts = ([1211216, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices)
    return np.concatenate(parts).astype(index).tobytes() + matrix.data.astype(">f8").tobytes()


def test_every_sample_gives_its_expected_values(samples, command):
    entries = {
        name: entry for name, entry in json.loads((samples / "expected.json").read_text()).items() if "/" in name
    }
    assert len(entries) >= 6
    for name, entry in entries.items():
        first, *others = name.split(" + ")
        costs = ",".join(str((samples / first).with_name(other)) for other in others)
        line = f"-transitions {samples / first} {f'-costs {costs}' * bool(costs)} -discount_factor {entry['discount']}"
        assert entry["mode"] in command(f"{line} -file_cost v.txt").stdout
        value = np.loadtxt("v.txt")
        assert len(value) == entry["states"]
        assert_close(
            [*value[list(map(int, entry["value"]))], value.mean()], [*entry["value"].values(), entry["mean_value"]]
        )


def test_the_remaining_samples(samples):
    with pytest.raises(ipi.FormatError, match="idoutcome"):
        value_of(samples / "craam/two_outcomes.csv")
    assert_close(value_of(samples / "craam/two_outcomes.csv", outcome=1), [0, 2])
    costs = [samples / "prism/robot2.srew", samples / "prism/robot2.trew"]
    decimals, fractions = (
        ipi.solve(ipi.load(samples / "prism" / name, costs, 0.95)) for name in ("robot.tra", "robot_fractions.tra")
    )
    assert_close(fractions.value, decimals.value)
    assert fractions.labelled_policy() == decimals.labelled_policy()
    assert_close(value_of(samples / "prism/robot.tra", samples / "prism/robot1.srew"), np.full(6, 10))


def test_prism():
    chances = np.array([[[0.25, 0.75], [0, 1]], [[1, 0], [1, 0]]])
    by_state, by_transition = np.array([[0, 0], [2.5, 2.5]]), np.array([[3, 3.5], [0, 0]])
    write("m.tra", TRA), write("m.srew", SREW), write("m.trew", TREW)
    for costs, g in (("m.srew", by_state), ("m.trew", by_transition), ("m.trew,m.srew", by_state + by_transition)):
        assert_close(value_of("m.tra", costs), optimal_value(chances, g, 0.9))
    assert_close(value_of("m.tra", rewards="m.srew"), -optimal_value(chances, -by_state, 0.9))
    assert ipi.solve(ipi.load("m.tra", "m.srew", 0.9)).labelled_policy() == {0: "wait", 1: "wait"}
    for other in (TRA.replace(" wait", "").replace(" go", ""), TRA.replace("go", "wait"), TRA.replace("\n", "\r\n")):
        assert_close(value_of(write("no_extension", other), "m.trew"), optimal_value(chances, by_transition, 0.9))
    chain = write("chain.tra", "2 2\n0 1 1\n1 1 1\n")
    assert_close(value_of(chain, ["m.srew", write("chain.trew", "2 1\n0 1 1\n")]), [23.5, 25])


@pytest.mark.parametrize(
    ("transitions", "costs", "message"),
    [
        (TRA.replace("1 0 0 1 wait\n", ""), SREW, "truncated.*claims 4 lines, but it has 3"),
        (TRA.replace("2 3 4", "2 3 4000000000"), SREW, "line 2: the header claims more"),
        (TRA.replace("2 3 4", "2000000000 3 4"), SREW, "claims 2,000,000,000 states"),
        (TRA.replace("2 3 4", "2 5 4"), SREW, "claims 5 choices"),
        (TRA.replace("0 1 1 1", "0 1 2 1"), SREW, "line 5: a state is out of range"),
        (TRA.replace("1/4", "1/0"), SREW, "line 3: '1/0' divides by zero"),
        (TRA.replace("1/4", "1/5"), SREW, "line 3: state 0, action 'wait': .* sum to 0.95"),
        (TRA.replace("0.75 wait", "0.75 go"), SREW, "line 4: .* another action name"),
        (TRA, SREW.replace("2 1", "3 1"), "for 3 states"),
        (TRA, TREW.replace("0 1 1", "0 1 0"), "line 3: the model has no such transition"),
    ],
)
def test_bad_prism(transitions, costs, message):
    with pytest.raises(ipi.InputError, match=message):
        value_of(write("m.tra", transitions), write("m.trew", costs))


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


def npy_claiming(shape):
    header = str({"descr": "<f8", "fortran_order": False, "shape": shape}).encode()
    return b"\x93NUMPY\x01\x00" + struct.pack("<H", len(header)) + header + bytes(16)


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


def test_pickles_and_false_claims_in_archives_are_refused():
    np.savez("objects.npz", P=np.array([{}], object), g=G)
    with pytest.raises(ipi.FormatError, match="pickled"):
        value_of("objects.npz")
    with zipfile.ZipFile("claims.npz", "w") as archive:
        archive.writestr("P.npy", npy_claiming((10**7, 10**7)))
    with pytest.raises(ipi.FormatError, match="truncated"):
        value_of("claims.npz")


def labelled_model():
    rewards = np.array([[1, -np.inf], [0, 2.0]])
    chances = [[[0.5, 0.5], [1, 0]], [[0, 1], [0.25, 0.75]]]
    labels = {"state_labels": ["low", "high"], "action_labels": ["wait", "é"]}
    return ipi.MDP(chances, rewards=rewards, discount=0.5, action_axis=1, **labels)


def test_our_formats_keep_everything():
    mdp = labelled_model()
    mdp.save("m.npz")
    again = ipi.load("m.npz")
    assert (model_of(again).fingerprint(), model_of(again).spec) == (model_of(mdp).fingerprint(), model_of(mdp).spec)
    assert ipi.load("m.npz", discount=0.7).discount == 0.7
    solution = ipi.solve(mdp)
    solution.save("s.npz")
    loaded = ipi.load_solution("s.npz")
    assert loaded.stats() == solution.stats() and loaded.labelled_policy() == solution.labelled_policy()
    assert np.array_equal(loaded.value, solution.value)
    with pytest.raises(ipi.FormatError, match="holds a solution, not a model"):
        ipi.load("s.npz")
    arrays = dict(np.load("m.npz"))
    arrays["ipi_petsc"] = np.frombuffer(
        arrays["ipi_petsc"].tobytes().replace(b'"version": 3', b'"version": 9'), np.uint8
    )
    np.savez("future.npz", **arrays)
    with pytest.raises(ipi.FormatError, match=r"version 9.*upgrade"):
        ipi.load("future.npz")


def test_files_of_format_version_1_still_open():
    """The files under tests/data were written once, and must never be written again."""
    folder, expected = ROOT / "tests/data", [18 / 7, 26 / 7]
    mdp = ipi.load(folder / "model-v1.npz")
    assert model_of(mdp).spec == model_of(labelled_model()).spec
    assert_close(ipi.solve(mdp).value, expected)
    solution = ipi.load_solution(folder / "solution-v1.npz")
    assert_close(solution.value, expected)
    assert solution.labelled_policy() == {"low": "wait", "high": "é"} and solution.history[0].residual > 0
    assert ipi.solve(mdp, "vi", resume=folder / "checkpoint-v1.npz", atol=1e-8).iterations == 0


@pytest.mark.filterwarnings("ignore::ipi_petsc.InputWarning", "ignore::SyntaxWarning")
@pytest.mark.parametrize(
    "victim",
    [
        *("m.csv", "t.csv", "r.csv", "m.tra", "m.trew", "m.srew", "P.bin", "g.bin", "g.npy", "m.npz", "m.lab", "g.mtx"),
        *("m.drn", "m.pexp", "rows.tra", "storm.tra", "storm.rew", "storm.lab", "m.umb", "grid.csv", "wide.csv"),
        *("m.parquet", "m.xlsx"),
    ],
)
def test_fuzzed_files_raise_only_our_errors(victim):
    labelled_model().save("m.npz"), ipi.MDP(P, costs=G, discount=0.9).save("P.bin", "g.bin"), np.save("g.npy", G)
    write("m.tra", TRA), write("m.srew", SREW), write("m.trew", TREW)
    write("m.csv", 'state,action,next_state,probability,cost\n0,"a",0,0.5,1\n0,a,1,0.5,2\n1,b,1,1,3.5\n')
    (
        write("t.csv", "from;action;to;p\n1;0;1;0,5\n1;0;2;0,5\n2;1;2;1\n"),
        write("r.csv", "state,action,reward\n1,0,1\n2,1,2\n"),
    )
    for name, text in checker_files.TEXTS.items():
        if not Path(name).exists():
            write(name, text)
    write("m.drn", checker_files.TEXTS["m.drn"].replace(", 5]", "]").replace(", 0]", "]").replace("pay time", "pay"))
    write("m.pexp", checker_files.TEXTS["m.pexp"].partition('# Reward structure "time"')[0])
    write("grid.csv", ",a,b\na,0.5,0.5\nb,,1\n"), write("wide.csv", "state,go\na,1\nb,2.5\n")
    (
        labelled_model().save("m.umb"),
        write("m.umb", gzip.decompress(Path("m.umb").read_bytes()).rstrip(b"\0") + bytes(512)),
    )
    scipy.io.mmwrite("g.mtx", sp.coo_matrix(G))
    pd.read_csv("m.csv").to_parquet("m.parquet"), pd.read_csv("m.csv").to_excel("m.xlsx")
    groups = [
        ["m.csv"],
        ["t.csv", "r.csv"],
        ["m.tra", "m.srew", "m.trew"],
        ["P.bin", "g.bin"],
        ["P.bin", "g.npy"],
        ["m.npz"],
        ["m.tra", "m.srew", "m.lab"],
        ["P.bin", "g.mtx"],
        ["rows.tra", "m.srew"],
        ["storm.tra", "storm.rew", "storm.lab"],
        ["grid.csv", "wide.csv"],
        [victim],
    ]
    first, *others = next(group for group in groups if victim in group)
    ipi.load(first, others or None, 0.9)
    original, rng = Path(victim).read_bytes(), np.random.default_rng(0)
    pieces = [
        b"",
        b"\n",
        b"\r",
        b",",
        b";",
        b'"',
        b" ",
        b"\0",
        b"\xff",
        b"-",
        b".",
        b"/",
        b"#",
        b"0",
        b"1",
        b"7",
        b"inf",
        b"nan",
        b"1e999",
        b"9" * 30,
        b"\xc2\xb2",
    ]
    for _ in range(300):
        content = bytearray(original)
        for _ in range(rng.integers(1, 4)):
            place, piece = (
                rng.integers(len(content)),
                pieces[rng.integers(len(pieces))] if rng.random() < 0.8 else rng.bytes(1),
            )
            content[place : place + (len(piece) if rng.random() < 0.5 else rng.integers(3))] = piece
        write(victim, bytes(content[: rng.integers(len(content))] if rng.random() < 0.1 else content))
        with contextlib.suppress(ipi.InputError):
            pairs = (model_of(mdp := ipi.load(first, others or None, 0.9))).own_pairs()
            assert np.allclose(pairs.matrix(mdp.n_states).sum(axis=1), 1) and np.isfinite(pairs.payoffs).all()
