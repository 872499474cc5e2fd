"""Transition tables, as programs and spreadsheets save them."""

import csv
import gzip
from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc.mdp import model_of
from reference import assert_close, optimal_value

ROWS = [
    (0, 0, 0, 0.25, 1.5),
    (0, 0, 1, 0.75, 2.5),
    (0, 1, 2, 1, 1200.5),
    (1, 0, 0, 0.125, -3),
    (1, 0, 2, 0.875, 0),
    (1, 1, 1, 1, 4),
    (2, 1, 0, 0.5, 0.5),
    (2, 1, 2, 0.5, 7),
]


HEADER = ("state", "action", "next_state", "probability", "cost")


def exact(sign=1):
    P, g = np.zeros((3, 2, 3)), np.zeros((3, 2))
    for state, action, target, probability, cost in ROWS:
        P[state, action, target] += probability
        g[state, action] += sign * probability * cost
    g[2, 0] = np.inf
    return sign * optimal_value(P, g, 0.9)


def table(rows=ROWS, header=HEADER, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in [header, *rows])


def load(content, name="model.csv", **keywords):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return ipi.load(name, discount=0.9, **keywords)


def renamed(states, actions=(0, 1)):
    return [(states[s], actions[a], states[t], p, c) for s, a, t, p, c in ROWS]


CLEAN = table()


SAVED = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": table(delimiter="\t").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page title": ("Modèle à trois états\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "semicolons": table(delimiter=";"),
    "decimal commas": table(delimiter=";").replace(".", ","),
    "quoted decimal commas": table([[f'"{x}"'.replace(".", ",") for x in row] for row in ROWS]),
    "digit groups": table(delimiter=";").replace(".", ",").replace("1200,5", "1.200,5"),
    "quotes": table([[f'"{x}"' for x in row] for row in ROWS], [f'"{name}"' for name in HEADER]),
    "padding": table(delimiter=" , "),
    "spaces": table(delimiter="   "),
    "case and units": table(header=("STATE", "Action", "Next State", "Probability", "Cost (EUR)")),
    "title": 'sep=,\n"My model, version 2",,,,\n\n' + CLEAN,
    "empty rows and comments": CLEAN.replace("\n1,0,0", "\n\n,,,,\n# repairs\n  \n1,0,0") + ",,,,\n\n",
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "columns reordered": table([row[::-1] for row in ROWS], HEADER[::-1]),
    "other columns": table([(i, *row, "x") for i, row in enumerate(ROWS)], ("", *HEADER, "note")),
    "rows reordered": table(ROWS[::-1]),
    "repeats add up": table([(s, a, t, p / 2, c) for s, a, t, p, c in ROWS] * 2),
    "ids as decimals": table([tuple(map(float, row)) for row in ROWS]),
    "from one": table(renamed((1, 2, 3), (1, 2))),
    "names": table(renamed(("s2", "s10", "s11"), ("NA", "None"))[::-1]),
    "names like numbers": table(renamed(("1.1", "1.10", "1.2"), ("TRUE", "FALSE"))),
    "fractions and percent": CLEAN.replace("0.25", "1/4").replace("0.75", "75%").replace("-3", "−3"),
    "accents in two spellings": table(renamed("abé")).replace("é", "e\u0301", 1),
    "unavailable": CLEAN + "2,0,0,0,inf\n",
}


@pytest.mark.filterwarnings("ignore:.*the action NA")
@pytest.mark.parametrize("form", SAVED)
def test_saved_in_any_way(form):
    assert_close(ipi.solve(load(SAVED[form])).value, exact())


def test_rewards_are_maximised_unless_the_mode_says_otherwise():
    craam = table(header=("idstatefrom", "idaction", "idstateto", "probability", "reward"))
    assert_close(ipi.solve(load(craam)).value, exact(-1))
    assert_close(ipi.solve(load(craam, mode="MINCOST")).value, exact())


def test_ids_keep_their_meaning():
    policy = ipi.solve(load(CLEAN)).policy
    solution = ipi.solve(load(SAVED["from one"]))
    assert np.array_equal(solution.policy, policy + 1)
    assert solution.labelled_policy() == dict(zip((1, 2, 3), policy + 1, strict=True))
    gaps = load(table(renamed((-5, 10, 10**12))), ids_are_names=True)
    assert gaps.state_labels == ("-5", "10", "1000000000000")
    assert_close(ipi.solve(gaps).value, exact())


@pytest.mark.slow
def test_a_name_after_many_numbers_and_the_line_of_a_late_fault():
    loops = "state,action,next_state,probability,cost\n" + "".join(f"{s},0,{s},1,2\n" for s in range(140_000))
    assert load(loops + "end,0,end,1,0\n").state_labels[-2:] == ("139999", "end")
    with pytest.raises(ipi.ModelError, match="line 140003: state 140000, action 0"):
        load(loops + "\n140000,0,0,0.5,1\n")


@pytest.mark.parametrize("mark", ".,")
def test_small_numbers_keep_all_their_digits(mark):
    mdp = load(table([(0, 0, 0, 1, f"0{mark}000000000000000000012345678901234567")], delimiter=";"))
    assert model_of(mdp).own_pairs().payoffs[0] == 1.2345678901234567e-20


def test_a_second_table_of_rewards():
    transitions = table([row[:4] for row in ROWS], ("stateFrom", "action", "stateTo", "probability"))
    by_pair = [(2, 1, 3.75), (0, 0, 2.25), (0, 1, 1200.5), (1, 0, -0.375), (1, 1, 4)]

    def load_with(rows, header=("stateFrom", "action", "reward")):
        Path("r.csv").write_text(table(rows, header))
        return load(transitions, rewards="r.csv")

    assert_close(ipi.solve(load_with(by_pair)).value, exact(-1))
    by_transition = load_with([(s, a, t, c) for s, a, t, _, c in ROWS], ("state", "action", "next_state", "reward"))
    assert_close(ipi.solve(by_transition).value, exact(-1))
    assert_close(ipi.solve(load_with([(0, 2), (1, 2), (2, 2)], ("state", "reward"))).value, [20, 20, 20])
    for rows, message in (
        (by_pair[1:], r"model.csv, line 8: state 2, action 1: no reward in r.csv"),
        ([*by_pair, (0, 0, 1)], r"r.csv, line 7: a duplicate"),
        ([*by_pair, (2, 0, 1)], r"r.csv, line 7: the transitions have no row"),
        ([*by_pair, (7, 0, 1)], r"r.csv, line 7: the transitions have no row"),
    ):
        with pytest.raises(ipi.FormatError, match=message):
            load_with(rows)


def test_terminal_states():
    text = table([("b", "go", "a", 0.5, 1), ("b", "go", "b", 0.5, 1)])
    with pytest.raises(ipi.FormatError, match=r"line 2: state 'a' is reached but has no rows.*-terminal"):
        load(text)
    assert_close(ipi.solve(load(text, terminal=True)).value, [0, 1 / (1 - 0.45)])


def test_outcomes():
    text = table([("a", 0, 0, 0, 1, 1), ("b", 0, 0, 0, 1, 2), ("c", 0, 0, 0, 0.5, 2)], ("idoutcome", *HEADER))
    with pytest.raises(ipi.FormatError, match=r"3 models.*idoutcome"):
        load(text)
    assert_close(ipi.solve(load(text, outcome="b")).value, [20])
    with pytest.raises(ipi.ModelError, match="line 4"):
        load(text, outcome="c")


def test_a_code_page_is_not_guessed_in_silence():
    content = table(renamed(("a", "b", "č"))).encode("cp1250")
    with pytest.warns(ipi.InputWarning, match="Windows-1252"):
        assert_close(ipi.solve(load(content)).value, exact())
    assert load(content, encoding="cp1250").state_labels == ("a", "b", "č")


def test_an_ambiguous_mark_needs_the_option():
    text = table([(0, 0, 0, 1, "1,250")], delimiter=";")
    with pytest.raises(ipi.FormatError, match=r"line 2: '1,250'.*-decimal"):
        load(text)
    assert [model_of(load(text, decimal=mark)).own_pairs().payoffs[0] for mark in ",."] == [1.25, 1250]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.875", "0.8"), r"model.csv, line 5: state 1, action 0: .* sum to 0.925"),
        (CLEAN.replace("0.875", "-0.875"), "line 6: the probability is negative"),
        (CLEAN.replace("0.875", "NaN"), "line 6: the probability is NaN"),
        (CLEAN.replace("0.875", "high"), "line 6: the probability 'high' is not a number"),
        (CLEAN.replace("0.875", ""), "line 6: the probability is missing"),
        (CLEAN.replace("0.875", "0,875"), "line 6: more fields"),
        (CLEAN.replace("1.5", "1,5,5,5"), "line 2: more fields"),
        (CLEAN.replace("0.875", "0.8\x0075"), "line 6: a NUL"),
        (CLEAN.replace("0.875", '"0.875'), "line 6: a quote is left open"),
        (SAVED["decimal commas"].replace("1200,5", "1.200"), "line 4: the cost '1.200' is ambiguous"),
        (
            SAVED["decimal commas"].replace("1200,5", "1.200").replace("0,25", "0,2500000000000000"),
            "line 4: .* ambiguous",
        ),
        (CLEAN[:-7], "line 9: the probability is missing"),
        (CLEAN.replace("1,1,1,1", "1,1,-1,1"), "line 7: the next_state id -1 is out of range"),
        (CLEAN.replace("1,1,1,1", "1,1,999999999999,1"), "line 7: .* out of range"),
        (CLEAN.replace("1,1,1,1", "1,2000000000,1,1"), "line 7: .* out of range"),
        (table(renamed((0, 2, 3))), "-ids_are_names.*state 1 has no rows"),
        (CLEAN.replace("next_state", "successor"), "line 1: .* no next_state column"),
        (CLEAN.replace("cost", "from"), "both mean state"),
        (CLEAN.replace("cost", "gain"), "holds only transitions"),
        (table([]), "no rows"),
        ("", "is empty"),
        (gzip.compress(CLEAN.encode())[:-12], "truncated"),
        (CLEAN.encode("utf-16")[:-1], "truncated"),
    ],
)
def test_bad_tables(content, message):
    with pytest.raises(ipi.InputError, match=message):
        load(content)


def test_labels_reach_the_results_as_text_and_survive_a_round_trip(command):
    states, actions = ["=1+1", "@home", "a, b\nc"], ["+é", "'-x"]
    P = np.full((3, 2, 3), 1 / 3)
    mdp = ipi.MDP(P, costs=[[0, 1], [1, 0], [0, 1]], discount=0.5, state_labels=states, action_labels=actions)
    mdp.save("model.tsv.gz")
    again = ipi.load("model.tsv.gz", discount=0.5)
    assert (
        ipi.solve(again).labelled_policy()
        == ipi.solve(mdp).labelled_policy()
        == dict(zip(states, ["+é", "'-x", "+é"], strict=True))
    )
    command("-transitions model.tsv.gz -discount_factor 0.5 -file_policy p.csv")
    with open("p.csv", newline="", encoding="utf-8") as stream:
        assert list(csv.reader(stream))[:3] == [
            ["state", "action", "value"],
            ["'=1+1", "'+é", "0.0"],
            ["'@home", "''-x", "0.0"],
        ]
