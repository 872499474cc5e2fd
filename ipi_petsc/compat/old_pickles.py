"""Models that earlier releases pickled. Each is migrated when it is first used.

It cannot be done while unpickling: a user's function may lead back to its own model, which is then only half there.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from ipi_petsc.kernels.rates import uniformise
from ipi_petsc.model.assembly.pipeline import Assembly, with_valid_rows
from ipi_petsc.model.callbacks.pair_source import PostDecisionSource, VectorisedSource
from ipi_petsc.model.callbacks.returned import OfPairs
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.model import Model
from ipi_petsc.model.spec import Spec, is_end_named
from ipi_petsc.model.storage.computed import ComputedPairs
from ipi_petsc.model.storage.source import PairSource, Wrapper
from ipi_petsc.model.storage.store import PairList, PairStore
from ipi_petsc.model.transitions import shared_rows
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.model.transitions.product_rows import ProductRows
from ipi_petsc.model.transitions.rows import Rows
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.layout import Layout
from ipi_petsc.runtime.pickling import HoldsFunctions

OLD_MODEL = "_old_model"  # the attribute under which an ``MDP`` keeps the fields of one until then


# These stand for classes that are gone, and only receive the fields of their objects.
class StoredRows(SimpleNamespace): ...


class SharedRows(SimpleNamespace): ...


class KroneckerRows(SimpleNamespace): ...


class ComputedRows(SimpleNamespace): ...


class Monotone(SimpleNamespace): ...


class _Memory(SimpleNamespace): ...


class _Source(HoldsFunctions):
    spec: Spec
    payoffs: OfPairs

    def is_unavailable(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The functions that gave such a source new payoffs call it."""
        return self.payoffs(states.copy(), actions.copy()) == self.spec.unavailable


class RowSource(_Source): ...


class AfterSource(_Source): ...


# The pickled functions of a model in continuous time call this on the result of ``checked_jumps``.
def uniformised(spec: Spec, states: np.ndarray, jumps: Csr) -> Csr:
    uniformise(jumps.row_start, jumps.probabilities, spec.uniform_rate)
    return jumps


def with_old_model_set_aside(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a pickled ``MDP``, as it is to keep them."""
    if OLD_MODEL in fields or hasattr(fields.get("_model"), "pairs"):
        return fields
    kept = dict(fields)
    names = ["_model"] if "_model" in fields else ["spec", "layout", "rows"]
    kept[OLD_MODEL] = {name: kept.pop(name) for name in names}
    return kept


def migrated(fields: dict[str, Any]) -> Model:
    """It is for one rank, since a model on several could never be pickled."""
    if "_model" not in fields:
        return _of_second_release(fields["spec"], fields["layout"], fields["rows"])
    old = fields["_model"]
    if hasattr(old, "pairs"):  # a present one, which was only half there
        return old
    if isinstance(old.transitions, Monotone):
        model = Model(old.spec, old.layout, _pairs_of(old.transitions._plain, old.layout))
        return model.with_monotone_search(old.transitions.promise if old.spec.state_space else True)
    return Model(old.spec, old.layout, _pairs_of(old.transitions, old.layout))


def _of_second_release(spec: Spec, layout: Layout, rows: Any) -> Model:
    if "can_end" not in vars(spec):
        spec = spec.changed(can_end=is_end_named(spec.state_sets, spec.n_states), marks_unavailable=True)
    layout = Layout(Communicator(), spec.n_states, range(spec.n_states), layout.ghosts)
    form = shared_rows.SharedRows if rows.are_shared else OwnRows
    held = form(Csr(rows.row_start, rows.columns, rows.probabilities), rows.row_of, rows.longest_row)
    return Model(spec, layout, PairList(rows.pair_start, rows.actions, rows.costs, held))


def _pairs_of(old: Any, layout: Layout) -> PairStore:
    if isinstance(old, ComputedRows):
        return ComputedPairs(_source_of(old.source, layout.comm), layout.comm, old.progress)
    rows: Rows
    if isinstance(old, KroneckerRows):
        rows = ProductRows.of(old.matrix, old.row_of)
    else:
        form = shared_rows.SharedRows if isinstance(old, SharedRows) else OwnRows
        rows = form(old.csr, old.row_of, old.longest_row)
    return PairList(old.pair_start, old.actions, old.costs, rows)


def _source_of(old: Any, comm: Communicator) -> PairSource:
    """Its rates have been uniformised, but its rows are unchecked, and its end state is yet to be added."""
    spec = old.spec
    if spec.can_end:
        spec = spec.changed(n_states=spec.n_live_states, can_end=False, substochastic=True)
    if isinstance(old, RowSource):
        source = VectorisedSource(spec, old.payoffs, vars(old)["_rows"])
    else:
        rows = ProductRows.of(old._product, np.zeros(0, np.int32))
        source = PostDecisionSource(spec, old.payoffs, old._after, rows, rows.matrix.n_rows - old.spec.can_end)
    rules = Rules(normalize=isinstance(old, RowSource) and vars(old)["_rules"].normalize)
    valid = with_valid_rows(source, Assembly(comm, rules, store=False))
    return Wrapper(valid, old.spec)
