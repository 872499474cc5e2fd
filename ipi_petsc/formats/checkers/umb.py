"""UMB, the binary format of PRISM and Storm: a tar of little-endian arrays under an index (github.com/pmc-tools/umb).

NumPy reads the arrays as they are. The library umbi would turn each number into a Python object.
"""

import functools
import gzip
import io
import json
import re
import tarfile
from typing import Any

import numpy as np

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.checkers.choices import Choices, Rewards, numbers_within, unsupported
from ipi_petsc.formats.sources import Source
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec, is_end_named
from ipi_petsc.runtime.archive import damage_reported
from ipi_petsc.runtime.files import FilePath, atomic_write
from ipi_petsc.runtime.memory import require_memory
from ipi_petsc.version import __version__

_VERSION = 1
_TOOL = "ipi_petsc"
_DOUBLE, _BOOL = {"type": "double", "size": 64}, {"type": "bool", "size": 1}
_ROUNDED_SUM = 1e-5
_ENTITIES = ("states", "choices", "branches")


class _Archive:
    """Each array's length is checked against the index before it is read."""

    def __init__(self, source: Source) -> None:
        self._source = source
        with tarfile.open(source.path, "r:") as archive:
            self._members = {item.name.removeprefix("./").lstrip("/"): item for item in archive if item.isfile()}

    def read(self, name: str, dtype: Any, count: int | None = None) -> np.ndarray | None:
        if name not in self._members:
            return None
        member, width = self._members[name], np.dtype(dtype).itemsize
        wanted = member.size if count is None else count * width
        if member.size != wanted or member.offset_data + wanted > self._source.size or member.issparse():
            raise FormatError(f"{self._source.name} is truncated or damaged: {name} should have {wanted:,} bytes")
        require_memory(3 * wanted, f"{name} in {self._source.name}", FormatError)
        return np.fromfile(self._source.path, dtype, wanted // width, offset=member.offset_data)

    def required(self, name: str, found: np.ndarray | None) -> np.ndarray:
        if found is None:
            raise FormatError(f"{self._source.name} is truncated, or a tar file but not UMB: it has no {name}")
        return found

    def starts(self, name: str, count: int, total: int) -> np.ndarray:
        starts = self.read(name, "<i8", count + 1)
        starts = np.arange(count + 1) if starts is None else starts
        if starts[0] != 0 or starts[-1] != total or (starts[1:] < starts[:-1]).any():
            raise FormatError(f"{self._source.name} is damaged: {name} does not fit the counts in its index")
        return starts

    def members(self, name: str, count: int) -> np.ndarray:
        bits = self.read(name, np.uint8, (count + 63) // 64 * 8)
        return np.zeros(0, np.int64) if bits is None else np.flatnonzero(np.unpackbits(bits, bitorder="little")[:count])

    def numbers(self, name: str, kind: dict[str, Any], count: int) -> np.ndarray | None:
        if kind["type"].endswith("interval"):
            raise unsupported(self._source.name, "interval")
        if kind["type"] != "rational":
            return self.read(name, {"double": "<f8", "int": "<i8", "uint": "<u8"}[kind["type"]], count)
        half = kind.get("size", 128) // 16
        if (parts := self.read(name, np.uint8, 2 * half * count)) is None:
            return None
        if half == 8:
            with np.errstate(divide="ignore", invalid="ignore"):
                return parts.view("<i8")[::2] / parts.view("<u8")[1::2]
        distinct, indices = np.unique(parts.view(f"V{2 * half}"), return_inverse=True)
        pairs = [(bytes(item)[:half], bytes(item)[half:]) for item in distinct]
        ratios = [int.from_bytes(a, "little", signed=True) / (int.from_bytes(b, "little") or np.nan) for a, b in pairs]
        return np.array(ratios)[indices]


def read_umb(source: Source) -> Choices:
    with damage_reported(source.name, "a UMB file"):
        try:
            return _read(source, _Archive(source))
        except AttributeError as error:  # the index has another type where an object belongs
            raise ValueError(error) from error


def _read(source: Source, archive: _Archive) -> Choices:
    index = json.loads(archive.required("index.json", archive.read("index.json", np.uint8)).tobytes())
    if index["format-version"] != _VERSION:
        raise FormatError(
            f"{source.name} has UMB format version {index['format-version']}, and only {_VERSION} is read"
        )
    system = index["transition-system"]
    for is_so, kind in (
        (system["time"] not in ("discrete", "stochastic"), "automaton"),
        (system.get("#observations", 0) > 0, "hidden"),
        (system["#players"] > 1, "game"),
        ("branch-probability-type" not in system, "bare"),
    ):
        if is_so:
            raise unsupported(source.name, kind)
    n, n_choices, n_branches = counts = [system[f"#{entity}"] for entity in _ENTITIES]
    if not all(isinstance(count, int) and 0 < count <= source.size for count in counts):
        raise FormatError(
            f"{source.name} is truncated or damaged: its index claims {counts} states, choices and branches"
        )
    name = "branch-to-probability.bin"
    probabilities = archive.required(name, archive.numbers(name, system["branch-probability-type"], n_branches))
    targets = archive.required("branch-to-target.bin", archive.read("branch-to-target.bin", "<i8", n_branches))
    states = np.repeat(np.arange(n), np.diff(archive.starts("state-to-choices.bin", n, n_choices)))
    row_start = archive.starts("choice-to-branches.bin", n_choices, n_branches)
    if has_rates := system["time"] == "stochastic":
        name = "state-to-exit-rate.bin"
        exit_rates = archive.required(name, archive.numbers(name, system["exit-rate-type"], n))
        probabilities = _rates(source, states, row_start, probabilities, exit_rates[states])
    choices = Choices(
        source.name, n, states, numbers_within(states), row_start, targets, probabilities,
        lambda branch: f"{source.name}, branch {branch}", keeps_order=True, has_rates=has_rates,
    )  # fmt: skip
    _read_actions(archive, choices, system.get("#choice-actions", 0))

    def rewards(key: str, facts: dict[str, Any]) -> Rewards:
        with damage_reported(source.name, "a UMB file"):
            if "probability-type" in facts or not set(facts["applies-to"]) <= set(_ENTITIES):
                raise FormatError(f"{source.name}: the reward structure {key!r} is random, or not of the transitions")
            parts = (
                archive.numbers(f"annotations/rewards/{key}/{entity}/values.bin", facts["type"], count)
                for entity, count in zip(_ENTITIES, counts, strict=True)
            )
            return Rewards(*parts)

    annotations = index.get("annotations", {})
    for key, facts in annotations.get("rewards", {}).items():
        choices.rewards[str(facts.get("alias", key))] = functools.partial(rewards, key, facts)
    choices.state_sets["init"] = archive.members("state-is-initial.bin", n)
    for key, facts in annotations.get("aps", {}).items():
        choices.state_sets[str(facts.get("alias", key))] = archive.members(
            f"annotations/aps/{key}/states/values.bin", n
        )
    if index.get("file-data", {}).get("tool") == _TOOL:
        ours = index["file-data"]["parameters"]
        choices.maximize, choices.discount = bool(ours["maximize"]), ours["discount"]
        choices.can_end = bool(ours.get("can-end", is_end_named(choices.state_sets, n)))
        if list(map(str, numbers := ours.get("action-labels", ()))) == choices.names:
            choices.numeric_names = numbers
    return choices


def _rates(
    source: Source, states: np.ndarray, row_start: np.ndarray, probabilities: np.ndarray, exit_rates: np.ndarray
) -> np.ndarray:
    """For each branch, from each choice's exit rate. No later check would see a wrong sum, since rates may have any."""
    choice_of = np.repeat(np.arange(len(states)), np.diff(row_start))
    sums = np.bincount(choice_of, probabilities, len(states))
    if (is_off := (np.abs(sums - 1) > _ROUNDED_SUM) & (exit_rates > 0)).any():
        choice = int(is_off.argmax())
        raise FormatError(
            f"{source.name} is damaged: state {states[choice]} has the exit rate {exit_rates[choice]:.9g}, but the "
            f"probabilities of its jumps sum to {sums[choice]:.9g}, not 1"
        )
    return probabilities * exit_rates[choice_of]


def _read_actions(archive: _Archive, choices: Choices, count: int) -> None:
    if not count:
        return
    codes = archive.read("actions/choices/values.bin", "<u4", len(choices.states))
    choices.name_codes = np.zeros(len(choices.states), np.int64) if codes is None else codes.astype(np.int64)
    if choices.name_codes.max() >= count:
        raise FormatError(f"{choices.name} is damaged: a choice has an action that its index does not count")
    if (text := archive.read("actions/choices/strings.bin", np.uint8)) is not None:
        name = "actions/choices/string-mapping.bin"
        archive.required(name, archive.read(name, "<i8", count + 1))
        choices.names = [
            part.tobytes().decode() for part in np.split(text, archive.starts(name, count, len(text))[1:-1])
        ]


def write_umb(path: FilePath, spec: Spec, pairs: Pairs) -> None:
    """One reward structure, "cost" or "reward". The discount factor and the sense go where other tools ignore them."""
    n, sets = spec.n_states, {"init": np.array([0]), **spec.state_sets}
    arrays = {
        "state-to-choices.bin": np.searchsorted(pairs.states, np.arange(n + 1)).astype("<u8"),
        "state-is-initial.bin": _bits(sets["init"], n),
        "choice-to-branches.bin": pairs.row_start.astype("<u8"),
        "branch-to-target.bin": pairs.columns.astype("<u8"),
        "branch-to-probability.bin": pairs.probabilities.astype("<f8"),
        "actions/choices/values.bin": pairs.actions.astype("<u4"),
    }
    if spec.action_labels is not None:
        names = [str(label).encode() for label in spec.action_labels]
        arrays["actions/choices/string-mapping.bin"] = starts_of(list(map(len, names))).astype("<u8")
        arrays["actions/choices/strings.bin"] = np.frombuffer(b"".join(names), np.uint8)
    annotations: dict[str, dict[str, Any]] = {}
    if spec.has_payoffs:
        annotations["rewards"] = {spec.payoff: {"alias": spec.payoff, "applies-to": ["choices"], "type": _DOUBLE}}
        arrays[f"annotations/rewards/{spec.payoff}/choices/values.bin"] = pairs.payoffs.astype("<f8")
    for number, name in enumerate(sorted(sets.keys() - {"init"})):
        key = name if re.fullmatch("[a-z][0-9a-z_-]{0,40}", name) else f"{number}-label"
        annotations.setdefault("aps", {})[key] = {"alias": name, "applies-to": ["states"], "type": _BOOL}
        arrays[f"annotations/aps/{key}/states/values.bin"] = _bits(sets[name], n)
    ours: dict[str, Any] = {"discount": spec.given_discount, "maximize": spec.maximize, "can-end": spec.can_end}
    if spec.action_labels is not None and all(isinstance(label, int | float) for label in spec.action_labels):
        ours["action-labels"] = list(spec.action_labels)  # UMB's own are text
    index = {
        "format-version": _VERSION,
        "format-revision": 0,
        "file-data": {"tool": _TOOL, "tool-version": __version__, "parameters": ours},
        "transition-system": {
            "time": "discrete",
            "#players": 1,
            "#states": n,
            "#initial-states": len(sets["init"]),
            "#choices": len(pairs.states),
            "#choice-actions": spec.n_actions,
            "#branches": len(pairs.columns),
            "#branch-actions": 0,
            "#observations": 0,
            "branch-probability-type": _DOUBLE,
        },
        "annotations": annotations,
    }
    with (
        atomic_write(path) as stream,
        gzip.GzipFile("", "wb", compresslevel=1, fileobj=stream, mtime=0) as packed,
        tarfile.open(fileobj=packed, mode="w") as archive,
    ):
        for name, array in {"index.json": np.frombuffer(json.dumps(index).encode(), np.uint8), **arrays}.items():
            member = tarfile.TarInfo(name)
            member.size = array.nbytes
            archive.addfile(member, io.BytesIO(array.tobytes()))


def _bits(states: np.ndarray, n: int) -> np.ndarray:
    flags = np.zeros((n + 63) // 64 * 64, bool)
    flags[states] = True
    return np.packbits(flags, bitorder="little")
