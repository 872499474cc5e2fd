import itertools
from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi


@pytest.fixture
def cube():
    """Eight states, one for each way to be in three sets or not."""
    names = ["a", "b", "x[0] & y"]
    lines = [f"{s}: {' '.join(str(i) for i in range(3) if s >> i & 1)}" for s in range(1, 8)]
    Path("m.lab").write_text(" ".join(f'{i}="{name}"' for i, name in enumerate(names)) + "\n" + "\n".join(lines))
    Path("m.tra").write_text("8 8 8\n" + "".join(f"{s} 0 {(s + 1) % 8} 1\n" for s in range(8)))
    return ipi.load("m.tra")


def reached(mdp, target):
    return ipi.solve(mdp, criterion="max_reach", target=target, horizon=0).target


def test_expressions_mean_what_python_makes_of_them(cube):
    masks = {name: np.arange(8) >> bit & 1 == 1 for bit, name in enumerate("abc")}
    operands = ["a", "!b", "!!c", "(a | c)", "!(b&c)"]
    for first, second, third, signs in itertools.product(operands, operands[1:], operands[2:], ["&|", "|&", "&&"]):
        text = f"{first} {signs[0]}{second}{signs[1]}  {third}"
        expected = eval(text.replace("!", "~"), dict(masks))
        if expected.any():
            assert np.array_equal(reached(cube, text.replace("c", '"x[0] & y"')), expected), text
    assert np.array_equal(reached(cube, "x[0] & y"), masks["c"])
    assert reached(cube, ["a & b & !7", 0, "'x[0] & y' & !(a, b)"]).nonzero()[0].tolist() == [0, 3, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a && b", "at character 4: expected a name"),
        ("a & (b", "at its end: expected a closing bracket"),
        ("a) | b", r"at character 2: expected &, \| or the end"),
        ('a & "b', "quote is not closed"),
        ("'a", "at character 1: this quote is not closed"),
        ("a & !d", "no set of states and no state called 'd'; its sets are 'a', 'b'"),
        ("!" * 5000 + "a", "nested more than"),
    ],
)
def test_a_bad_expression_is_refused_with_its_place(cube, text, message):
    with pytest.raises(ipi.OptionError, match=message):
        reached(cube, text)


def test_expressions_and_avoid_in_a_command(cube, command):
    command("-transitions m.tra -criterion max_reach -target a&b -avoid b&!a|4 -file_cost v.txt")
    assert np.loadtxt("v.txt").tolist() == [0, 0, 0, 1, 0, 0, 0, 1]
