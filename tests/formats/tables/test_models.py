import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi
from labelled_tables import FRAMES, LONG, PIVOT, RUN, TRANSITIONS, check
from loading import value_of, write
from reference import assert_close, optimal_value, random_model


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
