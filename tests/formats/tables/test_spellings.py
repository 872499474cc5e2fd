import pytest

import ipi_petsc as ipi


def load(first, second, **keywords):
    rows = [(name, "wait", name, 1, 0) for name in (first, second)]
    return ipi.load([("state", "action", "next_state", "probability", "cost"), *rows], discount=0.5, **keywords)


@pytest.mark.parametrize(
    "names",
    [
        ("good", "GOOD"),
        ("good", "good."),
        ("low stock", "low-stock"),
        ("low stock", "LowStock"),
        ("s 1", "s_1"),
        ("level-1", "level 1"),
        ("(good)", "good"),
        ("(1, 23)", "(1,23)"),
        ("Été chaud", "été–chaud"),
        ("good*", "good"),
        ("stock (low)", "stock low"),
    ],
)
def test_one_name_in_two_spellings_warns(names):
    with pytest.warns(ipi.InputWarning, match="differ only in case, spacing or punctuation"):
        assert load(*names).n_states == 2


@pytest.mark.filterwarnings("error")
def test_names_that_mean_different_things_do_not():
    for names in (("(1, 23)", "(12, 3)"), ("x=-1", "x=1"), ("s1.5", "s15"), ("A+", "A-"), ("A", "A-"), ("x<3", "x>3")):
        assert load(*names).n_states == 2
    for names in (("s-1", "s1"), ("level -1", "level 1"), ("[0, 1)", "[0, 1]")):
        assert load(*names).n_states == 2
    assert load("s", "S", ids_are_names=True).n_states == 2
