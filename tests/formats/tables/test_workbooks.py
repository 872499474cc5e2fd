import re
import zipfile

import openpyxl
import pytest

import ipi_petsc as ipi
from labelled_tables import LONG, PIVOT, TRANSITIONS, check


@pytest.mark.parametrize("index", [["state", "action"], ["state", "action", "next_state"], ["action", "state"]])
def test_a_workbook_with_a_multi_index(index):
    LONG.set_index(index).sort_index().to_excel("m.xlsx")
    assert openpyxl.load_workbook("m.xlsx").active.merged_cells.ranges
    check(ipi.load("m.xlsx", discount=0.9))


def test_a_cost_merged_over_two_actions_holds_for_both():
    PIVOT.to_excel("g.xlsx")
    book = openpyxl.load_workbook("g.xlsx")
    book.active.merge_cells("B2:C2")  # broken: repair 6, run 9
    book.save("g.xlsx")
    assert ipi.load(TRANSITIONS, "g.xlsx", 0.9).to_pairs()[3][:2].tolist() == [6, 6]


def with_formula(stored, recalculates):
    """The cost of repairing what is good becomes a formula, with this markup for its value."""
    PIVOT.to_excel("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as old, zipfile.ZipFile("g.xlsx", "w") as new:
        for name in old.namelist():
            text = re.sub(r'<c r="B3".*?</c>', f'<c r="B3"{stored}</c>', old.read(name).decode())
            new.writestr(name, text if recalculates else text.replace('fullCalcOnLoad="1"', ""))
    return ipi.load(TRANSITIONS, "g.xlsx", 0.9)


def test_a_formula_counts_only_if_it_has_been_computed():
    check(with_formula("><f>2*3</f><v>6</v>", True))
    assert with_formula("><f>0*3</f><v>0</v>", False).count()[0] == 6
    assert with_formula(' t="str"><f>""</f><v></v>', False).count()[0] == 5
    for stored, recalculates in (("><f>2*3</f><v/>", False), ("><f>2*3</f><v>0</v>", True)):
        said = pytest.warns(ipi.InputWarning, match="cell B3: the formula has no stored value")
        with said, pytest.raises(ipi.FormatError, match="row 3: '#NO VALUE'"):
            with_formula(stored, recalculates)


def test_a_long_workbook_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("ipi_petsc.runtime.progress._LINE_INTERVAL", 0)
    LONG.to_excel("m.xlsx")
    ipi.load("m.xlsx", progress=True)
    assert "reading rows of m.xlsx: 9" in capsys.readouterr().err


def test_a_workbook_may_unpack_only_to_what_can_be_read_in_time():
    openpyxl.Workbook().save("m.xlsx")
    with zipfile.ZipFile("m.xlsx", "a", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("xl/worksheets/sheet2.xml", b"<c><v>1</v></c>" * 5_000_000)
    with pytest.raises(ipi.FormatError, match="limit of 64.0 MiB.*IPI_PETSC_UNPACK_GIB"):
        ipi.load("m.xlsx")
