"""A user's array with an entry for each state and action, in the place of a function."""

import numpy as np


class PairTable:
    """``numbers`` has shape (n, m), and may be a broadcast view."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.numbers = numbers

    def __call__(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.numbers[states, actions]

    def of_run(self, states: range) -> np.ndarray:
        """For all the actions of these states. Slicing is far quicker than looking up each pair."""
        return self.numbers[states.start : states.stop]

    def is_read_in_place(self, *dtypes: type) -> bool:
        """Whether a kernel for these types can take any part of it without a copy."""
        return self.numbers.dtype in dtypes and self.numbers.flags.carray
