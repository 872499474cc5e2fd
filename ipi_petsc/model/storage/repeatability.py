"""A model that is not stored asks its source again and again. These checks see whether it always says the same."""

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.storage.source import PairSource
from ipi_petsc.model.storage.store import PairList, Windows

CHANGING_ANSWERS = "with store=False the functions are called again and again, and must always say the same of a pair"
MIXING_ADVICE = (
    "It must treat each pair by itself: write np.maximum(x, y) for np.max([x, y]), x + y for np.sum([x, y]), "
    "and np.where for if"
)
_SAME = 1e-9  # NumPy may round differently in arrays of another length
_KEPT_PAIRS = 16


class KeptAnswers:
    """What a source said of a few pairs. Its functions are frozen, but may read what cannot be, such as a library's."""

    def __init__(self, source: PairSource, block: PairList) -> None:
        pairs = np.unique(np.linspace(0, block.n_pairs - 1, _KEPT_PAIRS).astype(np.int64))
        self._windows = Windows.single(block.states_of_pairs()[pairs].astype(np.int64), block.actions_of(pairs))
        self._pairs = source.block(self._windows).to_pairs()

    def check(self, source: PairSource) -> None:
        if not are_alike(self._pairs, source.block(self._windows).to_pairs(), self._pairs.payoffs):
            raise ModelError(
                f"the model's functions no longer say what they did when it was made; {CHANGING_ANSWERS}. "
                "If something that they read has changed, make the model anew"
            )


def are_alike(first: Pairs, second: Pairs, costs: np.ndarray) -> bool:
    """``costs`` are of the block that the pairs come from, and say what difference in a payoff is only rounding."""
    others = second.arrays()
    for name, array in first.arrays().items():
        if name == "states":  # which are counted within a block
            continue
        if array.shape != others[name].shape:
            return False
        differs = array != others[name]  # which the infinite costs of two dead ends do not
        scale = np.abs(array).max(initial=0, where=np.isfinite(array)) if array.dtype.kind == "f" else 0
        if name == "payoffs":
            scale = max(scale, np.median(np.abs(np.where(np.isinf(costs), 0.0, costs))))
        if (np.abs(array[differs] - others[name][differs]) > _SAME * scale).any():
            return False
    return True
