"""Input that would change the answer is used, or refused by name."""

import gzip
import io
import resource
import struct
import sys
import zlib
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import ipi_petsc as ipi
from commands import cli, python
from ipi_petsc.formats import petsc_binary, unpacking
from ipi_petsc.mdp import model_of
from reference import assert_close, optimal_value, random_model

STATES, ACTIONS = ["good", "worn", "broken"], ["run", "repair"]
RUN, REPAIR = np.array([[0.8, 0.2, 0], [0, 0.6, 0.4], [0, 0, 1]]), np.eye(3)[[0, 0, 0]]
COSTS = np.array([[0, 6], [1, 6], [9, 6.0]])
VALUE = dict(zip(STATES, optimal_value(np.stack([RUN, REPAIR], axis=1), COSTS, 0.9), strict=True))
LONG = pd.DataFrame(
    [
        (STATES[s], ACTIONS[a], STATES[t], matrix[s, t], COSTS[s, a])
        for a, matrix in enumerate((RUN, REPAIR))
        for s, t in np.argwhere(matrix)
    ],
    columns=["state", "action", "next_state", "probability", "cost"],
)
TRANSITIONS = LONG.drop(columns="cost")
PIVOT = LONG.pivot_table(index="state", columns="action", values="cost")
FRAMES = [pd.DataFrame(matrix, STATES, STATES) for matrix in (RUN, REPAIR)]


def write(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def check(mdp):
    assert_close(ipi.solve(mdp).value, [VALUE[state] for state in mdp.state_labels or STATES])


def value_of(*inputs, **keywords):
    return ipi.solve(ipi.load(*inputs, **{"discount": 0.9} | keywords)).value


def test_frames_are_aligned_by_label():
    labels = {"state_labels": STATES, "action_labels": ACTIONS}
    by_pair = LONG.pivot_table(index=["state", "action"], columns="next_state", values="probability", fill_value=0)
    for P, costs, keywords in (
        ([RUN, REPAIR], PIVOT, labels),
        ([RUN, REPAIR], PIVOT.stack(), labels),
        ([RUN, REPAIR], PIVOT.loc[STATES, ACTIONS], {}),
        ([RUN, REPAIR], pd.DataFrame(COSTS)[::-1], labels),
        ([FRAMES[0].sort_index(axis=1), FRAMES[1].sort_index()], PIVOT[ACTIONS], {}),
        (dict(zip(ACTIONS, FRAMES, strict=True)), PIVOT, {}),
        (by_pair, PIVOT.loc[STATES, ACTIONS], {}),
        (by_pair.swaplevel(), COSTS, labels),
    ):
        check(mdp := ipi.MDP(P, costs=costs, discount=0.9, **keywords))
    assert ipi.solve(mdp, initial_value=pd.Series(VALUE).sort_index(), atol=1e-9).iterations == 0
    for P, costs, message in (
        ([RUN, REPAIR], PIVOT, "alphabetical.*state_labels"),
        (FRAMES, PIVOT, "alphabetical.*action_labels"),
        (FRAMES, PIVOT[ACTIONS].rename(index={"worn": "used"}), "'used', which is no state"),
        (LONG, COSTS, "ipi.load"),
    ):
        with pytest.raises(ipi.ModelError, match=message):
            ipi.MDP(P, costs=costs, discount=0.9)


def test_tables_in_any_container(monkeypatch):
    LONG.to_csv("m.csv"), LONG.to_parquet("m.parquet"), LONG.to_excel("m.xlsx", startrow=2)
    short = LONG.set_axis(["start.state", "a", "sp", "p", "cost"], axis=1)
    monkeypatch.setenv("HOME", str(Path.cwd()))
    with open("m.csv") as text, open("m.parquet", "rb") as binary:
        for given in (
            *(LONG, short, LONG.set_index(["state", "action"]), LONG[::-1].convert_dtypes(), LONG.astype("category")),
            *("m.parquet", "m.xlsx", "~/m.csv", text, binary, io.StringIO(LONG.to_csv(sep=";", decimal=","))),
            *(LONG.to_dict("records"), LONG.to_numpy().tolist(), [list(LONG), *LONG.to_numpy().tolist()]),
        ):
            check(ipi.load(given, discount=0.9))
    with pytest.raises(ipi.FormatError, match="the frame, row 2: the probability is missing"):
        ipi.load(LONG.assign(probability=LONG.probability.mask(LONG.index == 2)), discount=0.9)
    for module, name, extra in (("pyarrow", "m.parquet", "parquet"), ("openpyxl", "m.xlsx", "excel")):
        with monkeypatch.context() as patch, pytest.raises(ipi.FormatError, match=f"pip install {module}.*{extra}"):
            patch.setitem(sys.modules, module, None)
            ipi.load(name, discount=0.9)


def test_sheets_of_a_workbook():
    with pd.ExcelWriter("m.xlsx") as book:
        pd.DataFrame({"read me": ["a machine"]}).to_excel(book, sheet_name="notes")
        TRANSITIONS.to_excel(book, sheet_name="moves", index=False)
        LONG.drop_duplicates(["state", "action"])[["state", "action", "cost"]].to_excel(book, sheet_name="costs")
    check(ipi.load("m.xlsx", discount=0.9))
    with pd.ExcelWriter("m.xlsx") as book:
        LONG.to_excel(book, sheet_name="old"), LONG.assign(cost="high").to_excel(book, sheet_name="new")
    check(ipi.load("m.xlsx", discount=0.9, sheet="old"))
    for sheet, message in ((None, "'old' and .*'new'.*-sheet"), ("new", "sheet 'new', row 2: the cost 'high'")):
        with pytest.raises(ipi.FormatError, match=message):
            ipi.load("m.xlsx", discount=0.9, sheet=sheet)


def test_costs_by_state_and_action_and_one_matrix_for_each_action():
    PIVOT.mask(PIVOT == 9).to_csv("wide.csv", sep=";", decimal=","), PIVOT.to_excel("wide.xlsx")
    FRAMES[0].to_csv("run.csv"), FRAMES[1].mask(FRAMES[1] == 0)[::-1].to_csv("repair.csv")
    LONG.drop_duplicates(["state", "action"])[["state", "action", "cost"]].to_csv("long.csv")
    for costs in ("wide.csv", "wide.xlsx", PIVOT, "long.csv"):
        check(ipi.load(TRANSITIONS, costs, 0.9))
        check(ipi.load("run.csv,repair.csv", costs, 0.9))
    assert ipi.load(TRANSITIONS, "wide.csv", 0.9).count()[0] == 5
    expected = np.linalg.solve(np.eye(3) - 0.9 * RUN, [1, 2, 3])
    assert_close(value_of("run.csv", write("c.csv", "state,cost\nworn,2\ngood,1\nbroken,3\n")), expected)
    with pytest.raises(ipi.FormatError, match="row 'broken', column 'mend': the transitions have no row"):
        ipi.load(TRANSITIONS, PIVOT.rename(columns={"repair": "mend"}), 0.9)


def test_mdpsolvers_elementwise_lists():
    P, g = random_model(0, n=4, m=3)
    transitions = [[s, a, t, P[s, a, t]] for s, a, t in np.argwhere(P).tolist()]
    for rewards in ([[s, a, -g[s, a]] for s, a in np.ndindex(g.shape)], (-g).tolist()):
        assert_close(value_of(transitions, rewards=rewards), -optimal_value(P, g, 0.9))


@pytest.mark.parametrize("column", ["terminated", "done"])
def test_a_terminated_transition_ends_the_episode(column):
    text = f"s,a,sp,p,r,{column}\nroad,drive,door,1,-1,False\ndoor,deliver,road,1,10,TRUE\n"
    mdp = ipi.load(write("m.csv", text), discount=0.9)
    assert mdp.state_labels == ("door", "road", "ended") and mdp.state_sets["ended"].tolist() == [2]
    assert_close(ipi.solve(mdp).value, [10, 8, 0])
    assert_close(value_of(write("m.csv", text.replace("deliver,road", "deliver,home"))), [10, 0, 8, 0])
    with pytest.raises(ipi.FormatError, match=f"line 2: the column '{column}' means terminated"):
        value_of(write("m.csv", text.replace("False", "maybe")))


def test_other_columns_that_change_the_answer():
    check(ipi.load(LONG.assign(discount=0.9, r=7, available=True)))
    assert ipi.load(LONG.assign(feasible=LONG.cost < 9), discount=0.9).count()[0] == 5
    with pytest.raises(ipi.FormatError, match="row 1: the column 'gamma' has both 0.9 and 0.5"):
        ipi.load(LONG.assign(gamma=[0.9] + [0.5] * 7), discount=0.9)
    text = "state,action,next_state,probability,reward\nlow,go,low,1,1\n{},reset,low,1,5\n"
    with pytest.raises(ipi.FormatError, match=r"line 3: the state '\*' is a wildcard"):
        value_of(write("m.csv", text.format("*")))
    with pytest.warns(ipi.InputWarning, match="state NA, which nothing reaches"):
        value_of(write("m.csv", text.format("NA")))


def test_substochastic_on_every_constructor():
    P, g = random_model(1, n=5, m=2)
    P *= np.random.default_rng(0).choice([0, 0.5, 1], (5, 2, 1))
    keywords, flat = {"discount": 0.9, "substochastic": True}, sp.csr_matrix(P.reshape(10, 5))
    np.savez("m.npz", P=P, g=g)
    for mdp in (
        ipi.MDP(flat, costs=g, **keywords),
        ipi.MDP.from_pairs(*np.divmod(np.arange(10), 2), flat, costs=g.ravel(), **keywords),
        ipi.MDP.from_function(5, 2, lambda s, a: (P[s, a][P[s, a] > 0], np.flatnonzero(P[s, a])), g.item, **keywords),
        ipi.load("m.npz", **keywords),
    ):
        solution = ipi.solve(mdp, initial_value=np.ones(5))
        assert_close(solution.value, [*optimal_value(P, g, 0.9), 0])
    assert_close(ipi.solve(ipi.MDP([[[0.5]]], costs=[[[4]]], **keywords)).value, [2 / 0.55, 0])
    with pytest.raises(ipi.ModelError, match="sum to 0,.*unavailable.*substochastic"):
        ipi.MDP(0 * P, costs=g, discount=0.9)
    with pytest.raises(ipi.ModelError, match="sum to 2,(?!.*normalize)"):
        ipi.MDP([[2.0]], costs=[1], **keywords)


def test_advice_is_given_only_where_it_is_right():
    transposed = [np.array([[0.5, 0.3], [0.5, 0.7]])]
    with pytest.raises(ipi.ModelError, match="transposed") as caught:
        ipi.MDP(transposed, costs=[1, 0], discount=0.9)
    assert "normalize" not in str(caught.value)
    with pytest.warns(ipi.InputWarning, match="transposed"):
        ipi.MDP(transposed, costs=[1, 0], discount=0.9, normalize=True)
    with pytest.raises(ipi.ModelError, match="rates"):
        ipi.MDP([[-4, 4], [1, -1]], costs=[1, 0], discount=0.9)


def test_a_list_of_vectors():
    P, g = random_model(2, n=3, m=3)
    matrices, by_action = list(P.transpose(1, 0, 2)), list(g.T)
    with pytest.raises(ipi.ModelError, match="ambiguous.*action_axis"):
        ipi.MDP(matrices, costs=by_action, discount=0.9)
    for mdp in (ipi.MDP(matrices, by_action, 0.9, action_axis=0), ipi.MDP(P, list(g), 0.9, action_axis=1)):
        assert_close(ipi.solve(mdp).value, optimal_value(P, g, 0.9))
    check(ipi.MDP([RUN, REPAIR], costs=list(COSTS.T), discount=0.9))


def test_the_discount_factor_and_attributes():
    class Scalar:  # as JAX and PyTorch have them
        def __array__(self, dtype=None, copy=None):
            return np.array(0.5, dtype)

    mdp = ipi.MDP([RUN, REPAIR], costs=COSTS, discount=Scalar())
    assert mdp.discount == 0.5
    with pytest.raises(ipi.ModelError, match="one number, not 3"):
        mdp.with_discount(np.array([0.9, 0.8, 0.7]))
    with pytest.raises(AttributeError, match="does not change"):
        mdp.costs = 2 * COSTS


def test_lent_arrays_are_used_and_never_written():
    P, g = random_model(3)
    matrix = sp.csr_matrix(P.reshape(36, 12))
    mdp = ipi.MDP(matrix, costs=g, discount=0.9, copy=False)
    assert np.shares_memory(model_of(mdp).transitions.csr.probabilities, matrix.data)
    rounded = sp.csr_matrix(P.reshape(36, 12).round(6))
    before = rounded.data.copy()
    assert_close(ipi.solve(ipi.MDP(rounded, costs=g, discount=0.9, copy=False)).value, ipi.solve(mdp).value, 1e-4)
    assert np.array_equal(rounded.data, before)


def test_gymnasium_wrappers():
    plain = ipi.solve(ipi.MDP.from_gymnasium(lake := gymnasium.make("FrozenLake-v1"), 0.95)).value
    with pytest.warns(ipi.InputWarning, match="TransformReward changes the rewards"):
        scaled = ipi.MDP.from_gymnasium(gymnasium.wrappers.TransformReward(lake, lambda r: 10 * r), 0.95)
    assert_close(ipi.solve(scaled).value, 10 * plain)
    with pytest.warns(ipi.InputWarning, match="NormalizeReward may change"):
        ipi.MDP.from_gymnasium(gymnasium.wrappers.NormalizeReward(lake), 0.95)

    class WithTable(gymnasium.Wrapper):
        P = {0: {0: [(1.0, 1, 1.0, False)]}, 1: {a: [(1.0, 1, 4.0, True)] for a in (0, 1)}}  # noqa: RUF012

    for env in (gymnasium.wrappers.TimeLimit(WithTable(lake), 9), WithTable.P):
        assert_close(ipi.solve(ipi.MDP.from_gymnasium(env, 0.5)).value, [3, 4, 0])


@pytest.mark.parametrize(
    ("option", "ours"), [("-gamma 0.5", "-discount_factor"), ("-beta 0.5", "-discount_factor"), ("-maximise", "-mode")]
)
def test_other_tools_options_are_refused(option, ours, command):
    assert ours in command(f"-model forest {option}", status=2).stderr


def test_matrix_market():
    def cost(field, number):
        np.save("P.npy", np.ones((1, 1)))
        return value_of("P.npy", write("g.mtx", f"%%MatrixMarket matrix array {field} general\n1 1\n{number}\n"))[0]

    assert cost("real", "+1.5") == pytest.approx(15)
    for field, number in (("integer", "1.5"), ("real", "1.5+100"), ("real", "1.5.2")):
        with pytest.raises(ipi.FormatError, match="line 3"):
            cost(field, number)
    symmetric = np.array([[0.5, 0.5, 0], [0.5, 0.25, 0.25], [0, 0.25, 0.75]])
    np.save("g.npy", [1, 2, 3])
    for form in (symmetric, sp.coo_matrix(symmetric)):
        scipy.io.mmwrite("P.mtx", form, symmetry="symmetric")
        assert_close(value_of("P.mtx", "g.npy"), np.linalg.solve(np.eye(3) - 0.9 * symmetric, [1, 2, 3]))


def test_other_petsc_binary_files():
    def matrix(count, scalar):
        return write("P.bin", struct.pack(">6i", 1211216, 1, 1, count, 1, 0) + np.ones(1, scalar).tobytes())

    np.save("g.npy", [2])
    assert_close(value_of(matrix(petsc_binary._CLIPPED, ">f8"), "g.npy"), [20])
    for scalar, message in ((">f4", "single precision"), (">c16", "complex")):
        with pytest.raises(ipi.FormatError, match=message):
            value_of(matrix(1, scalar), "g.npy")


@pytest.mark.parametrize("suffix", [".csv", ".tsv.gz", ".txt", ".txt.gz"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_result_is_read_back(suffix, encoding, command):
    ipi.MDP([RUN, REPAIR], costs=COSTS, discount=0.9, state_labels=STATES, action_labels=ACTIONS).save("m.npz")
    exports = f"-export_optimal_transition_probabilities c{suffix} -export_optimal_stage_costs g{suffix}"
    command(f"solve -transitions m.npz -file_cost v{suffix} -file_policy p{suffix} {exports}")
    for name in "vpcg":
        content = Path(name + suffix).read_bytes()
        write(name + suffix, (gzip.decompress(content) if "gz" in suffix else content).decode().encode(encoding))
    assert " 0 outer" in command(f"-transitions m.npz -initial_value v{suffix}").stdout
    assert "irreducible, period 1" in command(f"analyze -transitions m.npz -policy p{suffix} -quiet").stdout
    check(ipi.load(f"c{suffix}", f"g{suffix}", 0.9))


def test_standard_streams_and_misleading_names(command):
    code = "import io, sys; from ipi_petsc.cli.main import run\n"
    code += f"sys.stdin = io.TextIOWrapper(io.BytesIO({LONG.to_csv().encode()}))\n"
    code += "sys.argv[1:] = '-transitions - -discount_factor 0.9 -file_policy -'.split(); run()"
    result = python(code)
    assert result.stdout == "repair\nrun\nrun\n" and "converged" in result.stderr and not list(Path().iterdir())
    with pytest.warns(ipi.InputWarning, match="plain text"):
        command("-model forest -file_cost v.npy")
    assert " 0 outer" in command("-model forest -initial_value v.npy").stdout


def test_limits_on_unpacking(monkeypatch):
    def bomb(head):
        packer = zlib.compressobj(wbits=31)
        return write("m.csv.gz", packer.compress(head + bytes(1 << 23).replace(b"\0", head[-1:])) + packer.flush())

    with pytest.raises(ipi.FormatError, match="nothing but zero bytes"):
        value_of(bomb(b"\0"))
    monkeypatch.setattr(unpacking, "ALWAYS_ALLOWED", 1 << 21)
    with pytest.raises(ipi.FormatError, match=r"unpacks to more than the limit of 2\.0 MiB.*IPI_PETSC_UNPACK_GIB"):
        value_of(bomb(LONG.to_csv().encode()))

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, 5_000_000))

    assert "temporary folder" in cli("-transitions m.csv.gz", status=2, preexec_fn=small_disk).stderr


def test_the_address_space_limit_is_named_at_once():
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))

    message = cli("-model garnet -states 5000000", status=2, preexec_fn=limit).stderr
    assert "would need 5.6 GiB" in message and "ulimit -v) is 4.0 GiB" in message
