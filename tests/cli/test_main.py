import signal
from pathlib import Path

import pytest

from commands import COMMAND, SIS, cli, python
from ipi_petsc import gallery
from processes import ENDLESS, start, wait_for


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-alpha 0.1", "name the model"),
        ("-modle sis", "nearest known name is -model"),
        ("-model sir", "nearest is sis"),
        ("comprae -model sis", "nearest is compare"),
        (f"{SIS} stray", "'stray' is neither"),
        (f"{SIS} -discount_factr 0.5", "nearest known name is -discount_factor"),
        (f"{SIS} -discount_factor 1", "no state has a finite total"),
        (f"{SIS} -discount_factor", "-discount_factor needs a number"),
        (f"{SIS} -window 2.5", "-window needs a whole number, not '2.5'"),
        (f"{SIS} -side 3", "-side does not apply to the model sis"),
        (f"{SIS} -mode MAXREWARD", "is MINCOST"),
        (f"{SIS} -repeats 3", "does not apply to a solve"),
        (f"{SIS} -preset best", "unknown preset"),
        (f"{SIS} -options_file none.opts", "cannot read the options file"),
        (f"{SIS} -options_file loop.opts", "includes itself"),
        (f"{SIS} -file_cost no/such/v.txt", "does not exist"),
        (f"{SIS} -file_cost .", "is a folder"),
        (f"{SIS} -file_cost a -file_policy ./a", "both name the file"),
        (f"{SIS} -plot picture.doc", "its extension"),
        ("-transitions none.csv", "cannot read none.csv"),
        ("-transitions m.csv", "discount factor is missing"),
        ("-transitions m.csv -discount_factor 0.9 -file_policy link.csv", "would replace the input"),
        ("convert -transitions m.csv -output m.csv", "would replace the input"),
        ("convert -transitions m.csv -output P.bin", "takes two files"),
    ],
)
def test_bad_input_is_one_message_and_status_2(line, message, command):
    Path("loop.opts").write_text("-options_file loop.opts")
    gallery.forest().save("m.csv")
    Path("link.csv").symlink_to("m.csv")
    result = command(line, status=2)
    assert message in result.stderr and result.stderr.count("\n") == 1 and not result.stdout


@pytest.mark.slow
def test_an_error_inside_petsc_brings_no_dump():
    assert cli(f"{SIS} -pc_type ilu -pc_factor_levels many", status=2).stderr.count("\n") == 1


@pytest.mark.slow
def test_missing_petsc_says_how_to_get_it():
    code = "import sys; sys.modules['petsc4py'] = None\n"
    code += "from ipi_petsc.cli.main import main; sys.exit(main(['-model', 'sis']))"
    assert "scripts/setup" in python(code, status=2).stderr


@pytest.mark.slow
def test_a_closed_pipe_ends_quietly():
    with start([*COMMAND, *f"{ENDLESS} -ksp_monitor".split()]) as process:
        wait_for(process, "KSP Residual")
        process.stdout.close()
        assert process.wait(timeout=60) == -signal.SIGPIPE and process.stderr.read() == ""
