"""Our own model format: an .npz of the pairs and their CSR rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.request import Request
from ipi_petsc.model.arguments.matrices import check_compressed
from ipi_petsc.model.assembly.listed import assemble_all_pairs
from ipi_petsc.model.constructors.factors import checked_product, kron
from ipi_petsc.model.linalg.csr import Csr, row_number_type
from ipi_petsc.model.linalg.kronecker import Kronecker
from ipi_petsc.model.linalg.sparse import csr_array
from ipi_petsc.model.model import Model
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spaces.columns import restored_names, stored_names
from ipi_petsc.model.spec import Spec, Stage, is_end_named
from ipi_petsc.runtime.archive import damage_reported
from ipi_petsc.runtime.communicator import Communicator

_FACTS = ("n_states", "n_actions", "maximize", "has_payoffs", "payoffs_to_choose", "can_end", "marks_unavailable")
_KINDS = {"states": "i", "actions": "i", "payoffs": "f", "row_start": "i", "columns": "i", "probabilities": "f"}


def native_parts(
    spec: Spec, pairs: Pairs, monotone: str | dict[str, str] | None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The facts and the arrays of a file."""
    names, axes = stored_names(spec)
    facts = {name: getattr(spec, name) for name in _FACTS} | names
    facts |= {"discount": spec.given_discount, "state_sets": list(spec.state_sets), "monotone": monotone}
    arrays = {key: getattr(pairs, key) for key in _KINDS} | axes
    arrays |= {f"state_set_{number}": states for number, states in enumerate(spec.state_sets.values())}
    facts |= {"continuous_time": bool(spec.continuous_time), "discount_rate": spec.discount_rate}
    if spec.discounts is not None:
        arrays["discounts"] = spec.discounts
    if len(pairs.row_of):
        arrays["row_of"] = pairs.row_of
    if pairs.product:
        facts["factors"] = [rows if csr is None else [rows, columns] for rows, columns, csr in pairs.product.factors]
        facts["maps_columns"] = pairs.product.states is not None
        if pairs.product.states is not None:
            arrays["states_of_columns"] = pairs.product.states
        for number, (_, _, csr) in enumerate(pairs.product.factors):
            if csr is not None:
                signed = csr._replace(columns=csr.columns.view(np.int32))
                arrays |= {f"factor_{number}_{key}": array for key, array in signed._asdict().items()}
    return facts, arrays


def model_from_parts(
    name: str,
    facts: dict[str, Any],
    arrays: Mapping[str, np.ndarray],
    request: Request,
    comm: Communicator,
    stage: Stage | None = None,
) -> Model:
    """It takes over the arrays. Collective."""
    with comm.failing_together(), damage_reported(name, "an ipi_petsc model"):
        spec = _read_spec(name, facts, arrays, request).changed(stage=stage)
        pairs = _read_pairs(name, facts, arrays, spec)
    # The promise was made of the file's own sense.
    monotone = facts.get("monotone") if spec.maximize == facts["maximize"] else None
    return assemble_all_pairs(spec, comm, pairs, request.rules).with_monotone_search(monotone)


def _read_spec(name: str, facts: dict[str, Any], arrays: Mapping[str, np.ndarray], request: Request) -> Spec:
    known = restored_names(facts, arrays)
    sets = {key: arrays[f"state_set_{number}"] for number, key in enumerate(facts.get("state_sets", []))}
    for states in sets.values():
        if states.ndim != 1 or states.dtype.kind != "i" or ((states < 0) | (states >= facts["n_states"])).any():
            raise FormatError(f"{name} is damaged: a set of states does not fit the model")
    known |= {"state_sets": sets, "has_payoffs": facts.get("has_payoffs", True)}
    known["can_end"] = bool(facts.get("can_end", is_end_named(sets, facts["n_states"])))
    known["marks_unavailable"] = bool(facts.get("marks_unavailable", True))
    if to_choose := facts.get("payoffs_to_choose"):
        known["payoffs_to_choose"] = str(to_choose)
    time = arrays.get("discounts", facts["discount"]), facts.get("continuous_time", False), facts.get("discount_rate")
    if facts.get("continuous_time") and ("row_of" in arrays or facts.get("factors")):
        raise FormatError(f"{name} is damaged: pairs share no rows in continuous time")
    return request.description(facts["maximize"], *time).spec(facts["n_states"], facts["n_actions"], **known)


def _read_pairs(name: str, facts: dict[str, Any], arrays: Mapping[str, np.ndarray], spec: Spec) -> Pairs:
    if any(arrays[key].ndim != 1 or arrays[key].dtype.kind != kind for key, kind in _KINDS.items()):
        raise FormatError(f"{name} is damaged: an array has the wrong type or shape")
    pairs = Pairs(**{key: arrays[key] for key in _KINDS}, product=_read_product(name, facts, arrays, spec))
    n_pairs, has_shared_rows = len(pairs.states), "row_of" in arrays or pairs.product is not None
    n_rows = len(pairs.row_start) - 1 if has_shared_rows else n_pairs
    check_compressed(pairs.row_start, pairs.columns, pairs.probabilities, (n_rows, spec.n_states), "csr", name)
    if has_shared_rows:
        rows, n_rows = arrays["row_of"], pairs.product.n_rows if pairs.product else n_rows
        if (
            rows.dtype not in (np.int32, np.int64)
            or rows.shape != (n_pairs,)
            or not 0 <= rows.min() <= rows.max() < n_rows
        ):
            raise FormatError(f"{name} is damaged: its pairs name rows that it does not have")
        pairs.row_of = rows.astype(row_number_type(n_rows), copy=False)
    if not (
        spec.n_states <= n_pairs == len(pairs.actions) == len(pairs.payoffs)
        and pairs.row_start[-1] == len(pairs.columns)
        and 0 <= pairs.states.min() <= pairs.states.max() < spec.n_states
        and 0 <= pairs.actions.min() <= pairs.actions.max() < spec.n_actions
        and (np.diff(pairs.keys(spec.n_actions)) > 0).all()
    ):
        raise FormatError(
            f"{name} is damaged: its pairs do not fit its {spec.n_states:,} states and {spec.n_actions:,} actions"
        )
    return pairs


def _read_product(name: str, facts: dict[str, Any], arrays: Mapping[str, np.ndarray], spec: Spec) -> Kronecker | None:
    if not facts.get("factors"):
        return None
    factors = []
    for number, shape in enumerate(facts["factors"]):
        if isinstance(shape, int):
            factors.append(shape)
            continue
        row_start, columns, probabilities = (arrays[f"factor_{number}_{key}"] for key in Csr._fields)
        check_compressed(row_start, columns, probabilities, shape, "csr", name)
        factors.append(csr_array((probabilities, columns, row_start), shape=tuple(shape)))
    product = kron(*factors)
    states = arrays.get("states_of_columns")
    fits = product.shape[1] == spec.n_states and not facts.get("maps_columns")
    if states is not None:
        fits = states.dtype == np.int32 and states.shape == (product.shape[1],)
        fits = fits and states.min() >= 0 and states.max() == spec.n_states - 1
    if not fits:
        raise FormatError(f"{name} is damaged: its factors do not fit its {spec.n_states:,} states")
    return checked_product(product, normalize=False, states=states)
