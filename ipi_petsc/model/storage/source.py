"""Where pairs come from."""

from abc import ABC, abstractmethod

from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.store import PairList, Windows
from ipi_petsc.runtime.pickling import HoldsFunctions


class PairSource(HoldsFunctions, ABC):
    """It gives the available pairs of one rank's states on request. Their rows have all states as columns."""

    spec: Spec
    owned: range

    @abstractmethod
    def block(self, windows: Windows) -> PairList: ...
