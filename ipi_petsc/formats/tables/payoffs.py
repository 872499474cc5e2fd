"""A second table, with the costs or rewards of a table of transitions."""

import dataclasses
from typing import Any

import numpy as np

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.assembly import Listing, expected_listed
from ipi_petsc.formats.request import Request
from ipi_petsc.formats.sources import Source
from ipi_petsc.formats.tables.grids import find_grid, plain_payoffs, read_grid
from ipi_petsc.formats.tables.layout import Headers, TableLayout
from ipi_petsc.formats.tables.reader import Table
from ipi_petsc.formats.tables.sheets import Sheet
from ipi_petsc.model.assembly.rates import lump_sum_advice
from ipi_petsc.model.spec import Spec

_ELEMENTWISE = {3: ["state", "action", "value"], 4: ["state", "action", "next_state", "value"]}


def as_payoff_table(headers: Headers, request: Request, listing: Listing) -> TableLayout:
    """Payoffs that are not a column under a header, as if they were."""
    spec, source = listing.spec, headers.source
    states, actions = (list(map(str, labels or range(count))) for labels, count in _axes(spec))
    if grid := find_grid(headers):
        frame = read_grid(grid, request)
        array = frame.to_numpy()
        states = frame.index
        actions = frame.columns
    elif source.kind == "frame" and source.content.shape == (spec.n_states, spec.n_actions):
        array = source.content.to_numpy(np.float64)
        actions = actions if source.content.columns.dtype.kind == "i" else source.content.columns
    else:
        array = plain_payoffs(headers, request)
        is_by_state = array.shape == (spec.n_states, spec.n_actions) and len(listing.keys) > spec.n_states
        if array.ndim == 2 and array.shape[1] in _ELEMENTWISE and not is_by_state:
            return _layout_of(source, dict(zip(_ELEMENTWISE[array.shape[1]], array.T, strict=True)), int)
        if array.shape == (spec.n_states,):
            return _layout_of(source, {"state": states, "value": array}, lambda row: row + 1)
        if array.shape != (spec.n_states, spec.n_actions):
            raise FormatError(
                f"{source.name} has shape {array.shape}, for {spec.n_states:,} states and {spec.n_actions:,} actions"
            )
    cells = {
        "state": np.repeat(np.array(states, object), len(actions)),
        "action": np.tile(np.array(actions, object), len(states)),
        "value": np.where(np.isnan(array), spec.unavailable, array).ravel(),
    }
    return _layout_of(source, cells, lambda row: f"{cells['state'][row]!r}, column {cells['action'][row]!r}")


def _axes(spec: Spec) -> list[tuple[Any, int]]:
    return [(spec.state_labels, spec.n_states), (spec.action_labels, spec.n_actions)]


def _layout_of(source: Source, cells: dict[str, Any], row_name: Any) -> TableLayout:
    import pandas as pd

    sheet = Sheet(source.name, pd.DataFrame(dict(enumerate(cells.values()))), list(cells), row_name)
    columns = {role: index for index, role in enumerate(cells)}
    return TableLayout(dataclasses.replace(source, kind="frame"), list(cells), 0, sheet=sheet, columns=columns)


def joined_payoffs(listing: Listing, table: Table, entries: dict[str, np.ndarray], idle: np.ndarray) -> np.ndarray:
    """A second table gives one number for each state, each pair or each transition, according to its columns."""
    spec = listing.spec
    pairs = listing.pairs
    payoffs = entries["payoff"]
    if "next_state" in entries and spec.continuous_time:
        raise FormatError(f"{table.layout.name}: {lump_sum_advice(spec, 'the next state')}")
    rows = pairs.pairs_of_entries()
    given = entries["state"].astype(np.int64)
    wanted = pairs.states
    owners = np.arange(len(pairs.states))
    if "action" in entries:
        given, wanted = listing.find(entries["state"], entries["action"]), owners
    if "next_state" in entries:
        given = np.where((given < 0) | (entries["next_state"] < 0), -1, given * spec.n_states + entries["next_state"])
        wanted, owners = wanted[rows].astype(np.int64) * spec.n_states + pairs.columns, rows

    is_harmless = (payoffs == spec.unavailable) | (
        (payoffs == 0) & (np.isin(entries["state"], idle) | ("next_state" in entries))
    )
    is_stray = ~np.isin(given, wanted) & ~is_harmless
    if is_stray.any():
        row = int(is_stray.argmax())
        raise FormatError(f"{table.place(row)}: the transitions have no row for this {spec.payoff}")
    order = np.argsort(given, kind="stable")
    given = given[order]
    repeated = order[1:][(np.diff(given) == 0) & (given[1:] >= 0)]
    if len(repeated):
        row = repeated[0]
        raise FormatError(f"{table.place(row)}: a duplicate; an earlier line already gives this {spec.payoff}")
    found = np.minimum(np.searchsorted(given, wanted), len(given) - 1)
    lacking = owners[given[found] != wanted]
    if len(lacking):
        pair = lacking[0]
        error = spec.row_error(pairs.states[pair], pairs.actions[pair], f"no {spec.payoff} in {table.layout.name}")
        raise FormatError(f"{listing.place(listing.first_entries[pair])}: {error}")
    met = payoffs[order[found]]
    return expected_listed(rows, pairs.probabilities, met, len(pairs.states), spec) if "next_state" in entries else met
