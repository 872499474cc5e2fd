import bz2
import gzip
import lzma
from pathlib import Path

import pytest

import ipi_petsc as ipi
from checker_files import PAY, TEXTS, P
from reference import assert_close, optimal_value


@pytest.mark.parametrize(("tra", "lab"), [(".xz", ""), (".bz2", ".bz2"), ("", ".gz"), (".GZ", ".xz")])
def test_labels_beside_compressed_transitions(tra, lab):
    packers = {"": bytes, ".gz": gzip.compress, ".xz": lzma.compress, ".bz2": bz2.compress}
    for name, suffix in (("m.tra", tra), ("m.lab", lab)):
        Path(name + suffix).write_bytes(packers[suffix.lower()](TEXTS[name].encode()))
    assert ipi.load("m.tra" + tra).state_sets["the goal"].tolist() == [1]


def test_storms_hint_line_in_a_file_of_rewards():
    for name in ("storm.tra", "storm.rew", "storm.trans.rew"):
        Path(name).write_text("mdp\n" * name.endswith("rew") + TEXTS[name])
    assert_close(ipi.solve(ipi.load("storm.tra", "storm.rew,storm.trans.rew", 0.9)).value, optimal_value(P, PAY, 0.9))
    Path("storm.rew").write_text("l 2.5\n")
    with pytest.raises(ipi.FormatError, match="line 1"):
        ipi.load("storm.tra", "storm.rew", 0.9)
