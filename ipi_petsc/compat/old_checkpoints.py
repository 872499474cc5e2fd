"""Telling whether a checkpoint of an earlier release is of a model whose fingerprint has changed since.

A checkpoint gives only the starting value. So one that is taken by mistake costs time, and never the right answer.
"""

from ipi_petsc.errors import TooLargeToExpand
from ipi_petsc.model.model import Model


def may_have_had(model: Model, fingerprint: str, version: int) -> bool:
    """``version`` is that of the checkpoint's format. Collective."""
    _, _, discount_and_payoff = fingerprint.partition(" ")
    if version < 3:
        # Those releases worked these models' numbers out in another order, so that the hash cannot agree.
        if model.spec.can_end and not model.is_written_out:  # nor need the greatest of its discounts
            return discount_and_payoff.endswith(model.spec.payoff)
        if model.spec.is_from_mesh:
            return discount_and_payoff == f"{model.spec.discount_key()} {model.spec.payoff}"
    try:
        return model.written_out().fingerprint() == fingerprint  # as the gallery's models once were
    except TooLargeToExpand:
        return False
