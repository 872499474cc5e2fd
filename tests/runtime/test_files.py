import json
import resource
from pathlib import Path

import pytest

import ipi_petsc as ipi
from commands import COMMAND, cli, run


@pytest.mark.slow
@pytest.mark.parametrize("name", ["-", "/dev/fd/1"])
def test_a_result_on_standard_output_keeps_its_place_in_a_file(name):
    line = f"(echo first; {' '.join(COMMAND)} -model forest -file_cost {name} -quiet; echo last) > out.txt"
    assert run(["bash", "-c", line]).returncode == 0
    lines = Path("out.txt").read_text().splitlines()
    assert (lines[0], lines[-1]) == ("first", "last")
    assert list(map(float, lines[1:4])) == pytest.approx(ipi.solve(ipi.gallery.forest()).value)


@pytest.mark.slow
def test_a_full_disk_leaves_earlier_files_intact():
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, 5_000_000))

    cli("-model forest -file_cost v.txt -checkpoint c.npz")
    before = {name: Path(name).read_bytes() for name in ("v.txt", "c.npz")}
    for output in ("-file_cost v.txt", "-checkpoint c.npz"):
        line = f"-model forest -states 700000 {output} -file_stats s.json -quiet"
        assert "cannot write" in cli(line, status=2, preexec_fn=limit_file_size).stderr
        assert json.loads(Path("s.json").read_text())["converged"]  # what still fits is written
        Path("s.json").unlink()
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == before
