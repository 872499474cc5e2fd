"""Independent shocks: their values, and their probabilities, which may depend on the pair."""

from collections.abc import Callable, Mapping, Sized
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.rows import ROUNDED_ZERO
from ipi_petsc.model.arguments.labelled_probabilities import as_series, has_labels, in_order_of_values, labels_of
from ipi_petsc.model.arguments.matrices import as_numbers
from ipi_petsc.model.callbacks.freezing import frozen
from ipi_petsc.model.checks.row_sums import rows_off
from ipi_petsc.model.linalg.rounding import Rounding
from ipi_petsc.model.spaces.grid import broadcastable
from ipi_petsc.model.spaces.labels import as_python, listed, refuse_unordered
from ipi_petsc.model.spaces.space import point_maker, widened
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.pickling import HoldsFunctions

# From the number of a row and a complaint to the error that says where it is.
Blame = Callable[[int, str], Exception]


class Shock(NamedTuple):
    name: str
    values: np.ndarray
    chances: Any  # checked, of shape (1, values); or the user's function
    labels: tuple[Any, ...] = ()  # the values as they were written, which a float32 no longer is once it is widened

    def describe(self, place: int) -> str:
        return f"{self.name}={as_python(self.values[place])!r}"

    def table_of(self, returned: Any, n_pairs: int) -> np.ndarray:
        """What its function returned for points of shape (pairs, 1), as (pairs, values), or with one row for all."""
        count = len(self.values)
        what = f"the probabilities of {self.name}"
        returned = in_order_of_values(returned, self.labels or self.values, what)
        if isinstance(returned, list | tuple) and len(returned) == count:
            columns = [broadcastable(as_numbers(item, what), (n_pairs, 1), f"one of {what}") for item in returned]
            return np.hstack(np.broadcast_arrays(*columns))
        table = as_numbers(returned, what)
        if table.shape == (count, n_pairs, 1):
            return table[:, :, 0].T
        if table.shape in ((count,), (1, count), (n_pairs, count), (n_pairs, 1, count)):
            return table.reshape(-1, count)
        raise ModelError(
            f"{what} have shape {table.shape}: expected {(n_pairs, count)}, or a list with an entry for each of its "
            f"{count} values"
        )


class Shocks(HoldsFunctions):
    """A stored model keeps them, for ``with_costs``."""

    samples: Mapping[str, Any] = MappingProxyType({})  # by shock; see ``kept_chances.py``

    def __init__(self, given: Any, spec: Spec, normalize: bool) -> None:
        if not isinstance(given, Mapping):
            raise ModelError(f"shocks must be a dict from each name to (values, probabilities), not {given!r:.60}")
        if spec.continuous_time and len(given) != 1:
            raise ModelError("in continuous time there is one shock, whose values are the events, with their rates")
        self._normalize = normalize
        self._substochastic = spec.substochastic
        self._are_rates = spec.continuous_time
        self.each = [self._checked_shock(name, entry) for name, entry in given.items()]
        self.shape = tuple(len(shock.values) for shock in self.each)
        self._point = point_maker("Shock", list(given))

    @property
    def point_maker(self) -> Callable[..., Any]:
        return self._point

    @property
    def functions(self) -> list[Callable[..., Any]]:
        """Those that give probabilities."""
        return [shock.chances for shock in self.each if callable(shock.chances)]

    def _checked_shock(self, name: Any, entry: Any) -> Shock:
        entry = as_series(entry)
        if has_labels(entry) and getattr(entry, "ndim", 1) == 1:  # from each value to its probability
            entry = listed(labels_of(entry)), entry
        if not isinstance(name, str) or not isinstance(entry, tuple | list) or len(entry) != 2:
            raise ModelError(f"the shock {name!r} needs a name, and a pair (values, probabilities), not {entry!r:.60}")
        values, chances = entry
        refuse_unordered(values, f"the values of {name}")
        is_flat = isinstance(values, Sized) and not isinstance(values, str) and all(map(np.isscalar, values))  # type: ignore[call-overload]
        if not is_flat or len({isinstance(value, str) for value in values}) != 1:
            raise ModelError(f"the values of {name} must be a sequence of numbers or of names, not {values!r:.60}")
        shock = Shock(name, widened(np.array(list(values))), chances, tuple(listed(values)))
        shock.values.flags.writeable = False
        if callable(chances):
            return shock._replace(chances=frozen(chances))
        what = f"the probabilities of {name}"
        refuse_unordered(chances, what)
        table = as_numbers(in_order_of_values(as_series(chances), values, what), what)
        if table.shape != shock.values.shape:
            raise ModelError(f"{name} has {len(shock.values):,} values, but probabilities of shape {table.shape}")
        return shock._replace(chances=self.checked(shock, table[None], lambda _, complaint: ModelError(complaint)))

    def checked(self, shock: Shock, table: np.ndarray, blame: Blame) -> np.ndarray:
        """A copy of these rows of probabilities, each divided by its sum unless that is 1 or may be less."""
        table = np.array(table, np.float64, order="C")
        if not (table.min() >= ROUNDED_ZERO and table.max() < np.inf):
            row, place = np.argwhere(~((table >= ROUNDED_ZERO) & (table < np.inf)))[0]
            what = "rate" if self._are_rates else "probability"
            raise blame(row, f"the {what} of {shock.describe(place)} is {table[row, place]:g}")
        sums = np.maximum(table, 0, out=table).sum(axis=1)
        if self._are_rates:
            return table
        faulty = self._with_faulty_sums(sums, table.shape[1])
        if len(faulty):
            row = faulty[0]
            remedy = ". If they are weights, or a distribution that was cut off, give normalize=True" * bool(sums[row])
            raise blame(row, f"the probabilities of {shock.name} sum to {sums[row]:.9g}, not 1{remedy}")
        is_off = (sums - 1 if self._substochastic else np.abs(sums - 1)) > Rounding(table.shape[1]).of_row_sum
        return table / np.where(is_off, sums, 1)[:, None] if is_off.any() else table

    def are_faulty(self, table: np.ndarray) -> np.ndarray:
        """A mask of the rows of probabilities that ``checked`` would refuse."""
        is_faulty = ~((table >= ROUNDED_ZERO) & (table < np.inf)).all(axis=1)
        is_faulty[self._with_faulty_sums(np.maximum(table, 0).sum(axis=1), table.shape[1])] = True
        return is_faulty

    def _with_faulty_sums(self, sums: np.ndarray, n_values: int) -> np.ndarray:
        if self._normalize:
            return np.flatnonzero(sums == 0)
        return rows_off(sums, n_values * np.arange(len(sums) + 1), self._substochastic)

    def along(self, number: int, table: np.ndarray) -> np.ndarray:
        """A table (rows, values) of this shock, with an axis for each shock."""
        return table.reshape(len(table), *(-1 if other == number else 1 for other in range(len(self.each))))

    def point(self, parts: list[slice]) -> Any:
        """With these parts of each shock's values."""
        return self._point(*(self.along(i, self.each[i].values[None, part]) for i, part in enumerate(parts)))
