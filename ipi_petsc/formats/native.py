"""Our own model format: an .npz of the pairs and their CSR rows."""

from collections.abc import Mapping

import numpy as np

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.request import Request
from ipi_petsc.model.matrices import check_compressed
from ipi_petsc.model.model import Model
from ipi_petsc.model.names import restored_names, stored_names
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec, is_end_named
from ipi_petsc.model.validation import admit_whole
from ipi_petsc.runtime.archive import archive_facts, damage_reported, write_archive
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.files import FilePath

_FACTS = ("n_states", "n_actions", "maximize", "has_payoffs", "payoffs_to_choose", "can_end", "marks_unavailable")
_KINDS = {"states": "i", "actions": "i", "payoffs": "f", "row_start": "i", "columns": "i", "probabilities": "f"}


def write_native(path: FilePath, spec: Spec, pairs: Pairs) -> None:
    facts = {name: getattr(spec, name) for name in _FACTS} | {"discount": spec.given_discount}
    shared = {"row_of": pairs.row_of} if len(pairs.row_of) else {}
    sets = {f"state_set_{number}": states for number, states in enumerate(spec.state_sets.values())}
    names, axes = stored_names(spec)
    write_archive(
        path,
        "model",
        facts | names | {"state_sets": list(spec.state_sets)},
        {key: getattr(pairs, key) for key in _KINDS} | shared | sets | axes,
    )


def read_native(name: str, arrays: Mapping[str, np.ndarray], request: Request, comm: Communicator) -> Model:
    with comm.failing_together(), damage_reported(name, "an ipi_petsc model"):
        facts = archive_facts(arrays, "model", name)
        labels = restored_names(facts, arrays)
        sets = {key: arrays[f"state_set_{number}"] for number, key in enumerate(facts.get("state_sets", []))}
        for states in sets.values():
            if states.ndim != 1 or states.dtype.kind != "i" or ((states < 0) | (states >= facts["n_states"])).any():
                raise FormatError(f"{name} is damaged: a set of states does not fit the model")
        labels |= {"state_sets": sets, "has_payoffs": facts.get("has_payoffs", True)}
        labels["can_end"] = bool(facts.get("can_end", is_end_named(sets, facts["n_states"])))
        labels["marks_unavailable"] = bool(facts.get("marks_unavailable", True))
        if to_choose := facts.get("payoffs_to_choose"):
            labels["payoffs_to_choose"] = str(to_choose)
        spec = Spec(
            facts["n_states"], facts["n_actions"], **request.facts(facts["maximize"], facts["discount"]) | labels
        )
        if any(arrays[key].ndim != 1 or arrays[key].dtype.kind != kind for key, kind in _KINDS.items()):
            raise FormatError(f"{name} is damaged: an array has the wrong type or shape")
        pairs = Pairs(**{key: arrays[key] for key in _KINDS})
        n_pairs = len(pairs.states)
        n_rows = len(pairs.row_start) - 1 if "row_of" in arrays else n_pairs
        check_compressed(pairs.row_start, pairs.columns, pairs.probabilities, (n_rows, spec.n_states), "csr", name)
        if "row_of" in arrays:
            pairs.row_of = rows = arrays["row_of"]
            if rows.dtype != np.int32 or rows.shape != (n_pairs,) or not 0 <= rows.min() <= rows.max() < n_rows:
                raise FormatError(f"{name} is damaged: its pairs name rows that it does not have")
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
    return admit_whole(spec, comm, pairs, request.rules)
