"""The files were written by the release that had checkpoints of version 2, at the end of a solve."""

import pytest

import ipi_petsc as ipi
from commands import DATA
from model_files import product_with_discounts, stock_with_prices


@pytest.mark.parametrize(("name", "build"), [("shocks", stock_with_prices), ("discounts", product_with_discounts)])
def test_checkpoints_of_models_that_were_then_written_out_resume(name, build):
    assert ipi.solve(build(), "vi", resume=DATA / f"checkpoint-v2-{name}.npz", atol=1e-6).iterations == 0


def test_another_discount_is_still_refused():
    with pytest.raises(ipi.FormatError, match="a different model"):
        ipi.solve(stock_with_prices(discount=0.8), resume=DATA / "checkpoint-v2-shocks.npz")
