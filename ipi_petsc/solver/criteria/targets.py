"""The states at which a process ends."""

import zlib

import numpy as np


def question_of(criterion: str, target: np.ndarray | None) -> str:
    """What a checkpoint must have been for."""
    if target is None:
        return "" if criterion == "total" else criterion
    return f"{criterion} with a target of {target.sum()} states ({zlib.crc32(np.packbits(target).data):08x})"
