import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.cli.help import help_text
from ipi_petsc.gallery import MODELS


def test_help_and_version(command):
    text = command("-help").stdout
    assert len(text.splitlines()) < 90
    assert all(word in text for word in (*gallery.MODELS, "-population", "-branching", "gmres_sor", "Examples"))
    assert "0.25,0.125,0.08" in command("-help -model sis").stdout
    assert "-file_winner" in command("compare -h").stdout
    version = command("-version").stdout
    assert ipi.__version__ in version and "-bit indices" in version and "MPI: " in version


def test_help_fits_80_columns():
    texts = [help_text(command, None) for command in (None, "compare", "analyze", "convert")]
    texts += [help_text(None, model) for model in MODELS]
    assert [line for text in texts for line in text.splitlines() if len(line) > 80] == []
