from pathlib import Path

import pytest

import ipi_petsc as ipi
from commands import first_solver
from ipi_petsc import gallery
from ipi_petsc.runtime.option_sources import read_options_file


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        (
            "a.opts",
            "-pc_type asm\n-prefix_push sub_\n-ksp_type preonly\n-pc_type lu\n-prefix_pop\n-ksp_view",
            {"pc_type": "asm", "sub_ksp_type": "preonly", "sub_pc_type": "lu", "ksp_view": ""},
        ),
        ("a.opts", "alias -k -ksp_type\n-k bcgs\n", {"ksp_type": "bcgs"}),
        ("a.opts", "-a Ada's.txt\n-b C:\\new\\t.txt # it's\n", {"a": "Ada's.txt", "b": "C:\\new\\t.txt"}),
        ("a.opts", "-a \"x # y\" -b 'x y' --c='it'\"'\"'s' -d -1", {"a": "x # y", "b": "x y", "c": "it's", "d": "-1"}),
        ("a.yml", "pc:\n  type: ilu\n  factor_levels: 2\n", {"pc_type": "ilu", "pc_factor_levels": "2"}),
        ("a.txt", "---\nalpha: 0.5\n", {"alpha": "0.5"}),
    ],
)
def test_options_files_mean_what_they_mean_to_petsc(name, text, expected):
    Path(name).write_text(text)
    assert read_options_file(Path(name))[0] == expected


@pytest.mark.parametrize(("name", "text"), [("a.opts", "-prefix_pop"), ("a.yaml", "a: ["), ("a.opts", '-a "b c')])
def test_a_bad_options_file_is_named(name, text):
    Path(name).write_text(text)
    with pytest.raises(ipi.OptionError, match=name):
        read_options_file(Path(name))


def test_petscrc_and_yaml_are_the_weakest_sources(command, monkeypatch):
    Path(".petscrc").write_text("-discount_factor 0.5\n-ksp_type cgs\n-pc_type jacobi\n-modal_analysis\n")
    assert ipi.solve(gallery.forest()).history[0].solver == "cgs+jacobi"
    monkeypatch.setenv("PETSC_OPTIONS_YAML", "{ksp_type: bcgs, pc_type: sor}")
    assert "discount 0.5" in command("-model forest -pc_type ilu -file_stats s.json").stdout
    assert first_solver() == "bcgs+ilu"
    assert "discount 0.9" in command("-model forest -skip_petscrc").stdout
