"""A model that has stages, in our own format.

The file is that of stage 0. The fact "stages" has for each later one the facts in which it differs, and the names of
the arrays that it shares with stage 0. Its other arrays have the prefix ``stage<number>/``.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from ipi_petsc.errors import FormatError, OutputError
from ipi_petsc.formats.native import model_from_parts, native_parts
from ipi_petsc.formats.request import Request
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.spec import Stage
from ipi_petsc.model.stages.listed import ListedStages
from ipi_petsc.model.stages.stages import Stages
from ipi_petsc.runtime.archive import damage_reported, write_archive
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.files import FilePath, check_writable
from ipi_petsc.runtime.memory import require_memory


def write_stages(path: FilePath, stages: Stages) -> None:
    """Collective. Rank 0 gathers all stages to write them."""
    comm = stages.first.comm
    first_facts: dict[str, Any] = {}
    first_arrays: dict[str, np.ndarray] = {}
    later: list[dict[str, Any]] = []
    axis_facts, arrays = stages.axis.stored()
    n_bytes = 0
    for number in range(len(stages)):
        model = stages.model(number)
        pairs = model.all_pairs(only_at_root=True)
        with comm.failing_together():
            if comm.rank > 0:
                continue
            facts, own = native_parts(model.spec, pairs, model.search.promise)
            if not number:
                check_writable(path)
                first_facts, first_arrays = facts, own
                continue
            shared = [name for name in own if name in first_arrays and np.array_equal(own[name], first_arrays[name])]
            differing = {
                name: facts.get(name) for name in facts | first_facts if facts.get(name) != first_facts.get(name)
            }
            later.append({"facts": differing, "shared": shared})
            arrays |= {f"stage{number}/{name}": own[name] for name in own if name not in shared}
            n_bytes += sum(own[name].nbytes for name in own if name not in shared)
            require_memory(n_bytes * len(stages) / number, f"writing all {len(stages):,} stages", OutputError)
    with comm.failing_together():
        if comm.rank == 0:
            facts = first_facts | axis_facts | {"stages": later, "periodic": stages.periodic}
            write_archive(path, "model", facts, first_arrays | arrays)


def read_stages(
    name: str, facts: dict[str, Any], arrays: Mapping[str, np.ndarray], request: Request, comm: Communicator
) -> Stages:
    """Collective."""
    by_prefix: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for key, array in arrays.items():
        prefix, _, own_name = key.rpartition("/")
        by_prefix[prefix][own_name] = array
    with comm.failing_together(), damage_reported(name, "an ipi_petsc model"):
        axis = StateSpace.restored(facts, arrays, "stage")
        periodic = bool(facts["periodic"])
        stages: list[dict[str, Any]] = [{"facts": {}, "shared": list(by_prefix[""])}, *facts["stages"]]
        if axis is None or len(axis) != 1 or axis.size != len(stages):
            raise FormatError(f"{name} is damaged: its stages do not fit their axis")
    request = dataclasses.replace(request, needs_discount=request.needs_discount and periodic)
    models = []
    for number, stage in enumerate(stages):
        with comm.failing_together(), damage_reported(name, "an ipi_petsc model"):
            own = {key: arrays[key].copy() for key in stage["shared"]} | by_prefix[f"stage{number}"]
            own_facts = facts | stage["facts"]
        models.append(model_from_parts(name, own_facts, own, request, comm, Stage(axis, number)))
    return ListedStages(models, periodic, axis)
