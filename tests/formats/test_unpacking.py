import resource
import zlib

import pytest

import ipi_petsc as ipi
from commands import cli
from ipi_petsc.formats import unpacking
from labelled_tables import LONG
from loading import value_of, write


@pytest.mark.slow
def test_limits_on_unpacking(monkeypatch):
    def bomb(head):
        packer = zlib.compressobj(wbits=31)
        return write("m.csv.gz", packer.compress(head + bytes(1 << 23).replace(b"\0", head[-1:])) + packer.flush())

    with pytest.raises(ipi.FormatError, match="nothing but zero bytes"):
        value_of(bomb(b"\0"))
    monkeypatch.setattr(unpacking, "ALWAYS_ALLOWED", 1 << 21)
    with pytest.raises(ipi.FormatError, match=r"unpacks to more than the limit of 2\.0 MiB.*IPI_PETSC_UNPACK_GIB"):
        value_of(bomb(LONG.to_csv().encode()))

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, 5_000_000))

    assert "temporary folder" in cli("-transitions m.csv.gz", status=2, preexec_fn=small_disk).stderr
