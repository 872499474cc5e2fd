from pathlib import Path

import ipi_petsc as ipi
from commands import stats
from ipi_petsc import gallery
from reference import assert_close


def test_convert(command):
    command("convert -model grid -side 4 -output a.npz")
    command("convert -transitions a.npz -output b.csv")
    command("convert -transitions b.csv -output P.bin -output_costs g.bin")
    assert_close(ipi.solve(ipi.load("P.bin", "g.bin", 0.999)).value, ipi.solve(gallery.grid(4)).value)


def test_analyze_a_given_policy(command):
    Path("cut.txt").write_text("1\n1\n1\n")
    assert "chain of the given policy" in command("analyze -model forest -policy cut.txt -output a.json").stdout
    assert (stats("a.json")["classes"], stats("a.json")["second_eigenvalue"]) == (3, 0)
