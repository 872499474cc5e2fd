"""Models that earlier releases pickled. Each is migrated when it is first used.

It cannot be done while unpickling: a user's function may lead back to its own model, which is then only half there.
"""

from types import SimpleNamespace
from typing import Any

from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.model import Model
from ipi_petsc.model.spec import Spec, is_end_named
from ipi_petsc.model.storage.computed import ComputedPairs
from ipi_petsc.model.storage.store import PairList, PairStore
from ipi_petsc.model.transitions import shared_rows
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.model.transitions.product_rows import ProductRows
from ipi_petsc.model.transitions.rows import Rows
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.layout import Layout

OLD_MODEL = "_old_model"  # the attribute under which an ``MDP`` keeps the fields of one until then


# These stand for classes that are gone, and only receive the fields of their objects.
class StoredRows(SimpleNamespace): ...


class SharedRows(SimpleNamespace): ...


class KroneckerRows(SimpleNamespace): ...


class ComputedRows(SimpleNamespace): ...


class Monotone(SimpleNamespace): ...


class _Memory(SimpleNamespace): ...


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
        return ComputedPairs(old.source, layout.comm, old.progress)
    rows: Rows
    if isinstance(old, KroneckerRows):
        rows = ProductRows.of(old.matrix, old.row_of)
    else:
        form = shared_rows.SharedRows if isinstance(old, SharedRows) else OwnRows
        rows = form(old.csr, old.row_of, old.longest_row)
    return PairList(old.pair_start, old.actions, old.costs, rows)
