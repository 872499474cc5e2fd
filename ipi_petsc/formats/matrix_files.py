"""Models from files of arrays: PETSc binary, Matrix Market, NumPy, SciPy and MATLAB."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import FormatError, ModelError
from ipi_petsc.formats.matrix_market import read_matrix_market
from ipi_petsc.formats.petsc_binary import PetscFile
from ipi_petsc.formats.request import Request, missing_payoffs
from ipi_petsc.formats.sources import TABLE_KINDS, Source
from ipi_petsc.formats.tables.grids import read_payoff_grid
from ipi_petsc.model.arguments.frames import in_order_of_numbers
from ipi_petsc.model.arguments.matrices import check_compressed
from ipi_petsc.model.assembly.listed import assemble_own_pairs
from ipi_petsc.model.constructors.arrays import count_actions, from_arrays
from ipi_petsc.model.constructors.payoffs import payoffs_of_pairs
from ipi_petsc.model.linalg.sparse import csr_array
from ipi_petsc.model.model import Model
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.runtime.archive import damage_reported, read_npy, read_npz
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.layout import share_of
from ipi_petsc.runtime.memory import require_memory

# The names of arrays in a .mat or .npz, and whether they say "rewards".
_TRANSITION_NAMES = ("P", "transitions")
_PAYOFF_NAMES = {"R": True, "r": True, "rewards": True, "g": False, "C": False, "costs": False}
_DISCOUNT_NAMES = ("discount", "discount_factor", "gamma", "beta")
_ONLY = ""  # the name of the array in a file that has just one


def read_matrix_files(
    source: Source, variables: Mapping[str, Any], payoff_source: Source | None, request: Request, comm: Communicator
) -> Model:
    with comm.failing_together():
        transitions = variables[_one_of(variables, _TRANSITION_NAMES, source)]
        if payoff_source is None and not set(_PAYOFF_NAMES) & set(variables):
            raise missing_payoffs(source.name)
        payoffs, are_rewards = read_payoffs(payoff_source, request) if payoff_source else _payoffs(source, variables)
        axis = request.action_axis
        if axis is None and source.kind == "mat":
            # The MDP Toolbox has (S, S, A) or a cell for each action, and P may be one while R is the other.
            transitions, payoffs = (
                np.moveaxis(item, 2, 0) if item.ndim == 3 else item for item in (transitions, payoffs)
            )
            axis = 0
        given = request.description(
            are_rewards, next((variables[name] for name in _DISCOUNT_NAMES if name in variables), None)
        )
    return from_arrays(transitions, payoffs, given, comm, axis, request.rules, local=False)


def read_petsc_slices(source: Source, payoff_source: Source | None, request: Request, comm: Communicator) -> Model:
    """Each rank reads only its own rows."""
    with comm.failing_together():
        if payoff_source is None:
            raise missing_payoffs(source.name)
        file = PetscFile(source)
        if len(file.shape) != 2:
            raise FormatError(f"{source.name} holds a vector, not the matrix of transitions")
        n, m = file.shape[1], count_actions(*file.shape)
        owned = share_of(comm, n, file.sizes(m))
        payoffs, are_rewards = _own_payoffs(payoff_source, request, n, m, owned)
        spec = request.description(are_rewards).spec(n, m, marks_unavailable=True)
        matrix = file.sparse_groups(owned, m)
        per_pair = payoffs_of_pairs(payoffs, matrix, spec, None)
        pairs = Pairs.of_all_actions(owned, m, per_pair, matrix.indptr, matrix.indices, matrix.data)
        del matrix, payoffs
    return assemble_own_pairs(spec, comm, owned, pairs, request.rules)


def _own_payoffs(source: Source, request: Request, n: int, m: int, owned: range) -> tuple[Any, bool | None]:
    file = PetscFile(source) if source.kind == "petsc" else None
    whole, are_rewards = (file, None) if file else read_payoffs(source, request)
    whole = in_order_of_numbers(whole, source.name)
    shape = getattr(whole, "shape", ())
    if shape not in ((n, m), (n,), (n, 1), (n * m,), (n * m, 1), (n * m, n)):
        raise ModelError(
            f"{source.name} has shape {shape}, but the transitions have {n} states and {m} actions: expected {(n, m)}"
        )
    group = 1 if shape[0] == n else m
    if file:
        return file.groups(owned, group), None
    return (whole.tocsr() if sp.issparse(whole) else whole)[owned.start * group : owned.stop * group], are_rewards


def read_payoffs(source: Source, request: Request) -> tuple[Any, bool | None]:
    """An array or a frame, and whether the file calls its numbers rewards."""
    if source.kind in TABLE_KINDS:
        return read_payoff_grid(source, request)
    return _payoffs(source, read_variables(source))


def _payoffs(source: Source, variables: Mapping[str, Any]) -> tuple[Any, bool | None]:
    name = _one_of(variables, tuple(_PAYOFF_NAMES), source)
    return variables[name], _PAYOFF_NAMES.get(name)


def _one_of(variables: Mapping[str, Any], names: tuple[str, ...], source: Source) -> str:
    found = [name for name in names if name in variables] or (list(variables) if len(variables) == 1 else [])
    if len(found) != 1:
        raise FormatError(
            f"{source.name} must hold exactly one of {', '.join(names)}, but has: {', '.join(variables) or 'nothing'}"
        )
    return found[0]


def read_variables(source: Source) -> dict[str, Any]:
    """A file's arrays by name."""
    if source.kind == "petsc":
        file = PetscFile(source)
        return {_ONLY: file.groups(range(file.shape[0]))}
    if source.kind == "npy":
        with damage_reported(source.name, "a .npy file"), source.path.open("rb") as stream:
            return {_ONLY: read_npy(stream, source.size, source.name)}
    if source.kind == "npz":
        arrays = read_npz(source.path, source.name)
        return {_ONLY: _scipy_matrix(arrays, source)} if {"format", "shape", "data"} <= set(arrays) else arrays
    if source.kind == "mtx":
        return {_ONLY: read_matrix_market(source)}
    if source.kind == "mat":
        return _matlab(source)
    raise FormatError(f"{source.name} belongs to a model checker, and cannot go with transitions in a matrix")


def _scipy_matrix(arrays: dict[str, np.ndarray], source: Source) -> Any:
    with damage_reported(source.name, "a SciPy sparse matrix"):
        form, shape = arrays["format"].astype(str).item(), tuple(arrays["shape"].tolist())
        require_memory(32 * max(shape), f"{source.name}, which claims shape {shape},", FormatError)
        if form in ("csr", "csc"):
            check_compressed(arrays["indptr"], arrays["indices"], arrays["data"], shape, form, source.name)
            build = csr_array if form == "csr" else sp.csc_array
            return build((arrays["data"], arrays["indices"], arrays["indptr"]), shape=shape)
        matrix = sp.load_npz(source.path)
        if form == "bsr":
            matrix.check_format(full_check=True)
        return matrix


def _matlab(source: Source) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    with damage_reported(source.name, "a MATLAB file"), source.path.open("rb") as stream:
        if b"MATLAB 7.3" in stream.read(16):
            raise FormatError(f"{source.name} is in MATLAB's HDF5 format: save it with the option -v7")
        stream.seek(0)
        try:
            # Its variables are compressed. Only the shapes of the dense ones tell their sizes.
            sizes = [math.prod(shape) for _, shape, kind in whosmat(stream) if kind != "sparse"]
            require_memory(8 * sum(sizes), f"{source.name}, unpacked,", FormatError)
            stream.seek(0)
            as_arrays = {"spmatrix": False} if "spmatrix" in inspect.signature(loadmat).parameters else {}
            found = loadmat(stream, **as_arrays)
            variables = {name: array for name, array in found.items() if not name.startswith("__")}
        except (MatReadError, MemoryError) as error:
            raise ValueError(error) from error
    return variables
