"""From a table's ids to the indices of states and actions."""

from dataclasses import dataclass

import numpy as np

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.request import Request
from ipi_petsc.formats.tables.columns import PAYOFF_ROLES
from ipi_petsc.formats.tables.reader import GROUPS, NAMES_HINT, Table, natural_key
from ipi_petsc.model.spaces.labels import UNKNOWN, LabelIndex, Labels, from_text

# An action id is kept as it is, so gaps cost nothing; but far beyond the number of rows it is not a position.
_SPARE_ACTION_IDS = 100_000


@dataclass(frozen=True)
class Numbering:
    """How a file's ids of one group become indices."""

    count: int
    first: int = 0
    names: list[str] | None = None
    floats: list[float] | None = None  # if that is what the names spell

    @property
    def labels(self) -> Labels | None:
        return self.floats or self.names or (range(self.first, self.first + self.count) if self.first else None)

    def indices(self, table: Table, role: str) -> np.ndarray:
        """-1 where an id is unknown."""
        ids, names = table.columns[role], table.names.get(GROUPS[role])
        if names is not None:
            places = LabelIndex(self.names or self.labels or range(self.count)).places(names)
            if self.floats:  # a second table may have another decimal mark
                numbers = [name.replace(table.layout.decimal, ".") for name in names]
                places = np.where(places == UNKNOWN, LabelIndex(self.floats).places(numbers), places)
            return places.astype(np.int32)[ids]
        ids -= self.first
        ids[ids >= self.count] = -1
        return ids


def select_outcome(table: Table, request: Request, is_optional: bool = False) -> Table:
    name, outcomes = table.layout.name, table.names.get("outcome", [])
    listed = ", ".join(outcomes[:10])
    if request.outcome is None and len(outcomes) > 1:
        raise FormatError(
            f"{name} holds {len(outcomes)} models, one for each outcome in its idoutcome column ({listed}): "
            "select one with -outcome (outcome=)"
        )
    if request.outcome is not None and (outcomes or not is_optional):
        if str(request.outcome) not in outcomes:
            raise FormatError(
                f"{name} has no outcome {request.outcome}; its idoutcome column has: {listed or 'nothing'}"
            )
        table.keep_rows(table.columns["outcome"] == outcomes.index(str(request.outcome)))
    table.columns.pop("outcome", None)
    return table


def number_ids(table: Table, group: str, request: Request) -> Numbering:
    """Names are sorted, so that the order of the rows does not matter. States count from 0 or 1; actions stay."""
    columns = {role: ids for role, ids in table.columns.items() if GROUPS.get(role) == group}
    if group in table.names:
        is_used = np.zeros(len(table.names[group]), bool)
        for ids in columns.values():
            is_used[ids] = True
        names = sorted((table.names[group][code] for code in np.flatnonzero(is_used)), key=natural_key)
        floats = None if request.ids_are_names else _floats_of(names, table.layout.decimal)
        return Numbering(len(names), names=names, floats=floats)
    for role, ids in columns.items():
        if ids.max() > 2 * len(ids) + (_SPARE_ACTION_IDS if group == "action" else 1000):
            raise FormatError(
                f"{table.place(int(ids.argmax()))}: the {role} id {ids.max()} is out of range for a table of "
                f"{len(ids):,} rows; {NAMES_HINT}"
            )
    first = int(group == "state" and min(ids.min() for ids in columns.values()) >= 1)
    return Numbering(int(max(ids.max() for ids in columns.values())) + 1 - first, first)


def _floats_of(names: list[str], decimal: str) -> list[float] | None:
    """Unless a spelling such as 1.10 or 007 would be lost, or a name is no number."""
    floats = []
    for name in (name.replace(decimal, ".") for name in names):
        if not isinstance(number := from_text(name), int | float) or name.lower() not in (
            str(number),
            f"{number:.17g}",
        ):
            return None
        floats.append(float(number))
    return floats if len(set(floats)) == len(floats) and np.isfinite(floats).all() else None


def indexed(table: Table, states: Numbering, actions: Numbering) -> dict[str, np.ndarray]:
    """Move the columns out of the table, with indices for ids."""
    entries = {}
    for role in list(table.columns):
        if role in GROUPS:
            entries[role] = (actions if role == "action" else states).indices(table, role)
        else:
            entries["payoff" if role in PAYOFF_ROLES else role] = table.columns[role]
        del table.columns[role]
    return entries
