"""What is too large is refused at once and with its figure, and what only looks large is not."""

import json
import mmap
import re
import resource

import numpy as np
import openpyxl
import pyarrow
import pytest
from pyarrow import parquet

from commands import cli, python
from ipi_petsc.runtime.launcher import ranks_on_this_machine
from ipi_petsc.runtime.memory import GrowingArray


@pytest.mark.slow
def test_the_address_space_limit_is_named_at_once():
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))

    message = cli("-model garnet -states 5000000", status=2, preexec_fn=limit).stderr
    assert "would need 5.6 GiB" in message and "ulimit -v) is 4.0 GiB" in message


CAP = 5 << 29


PRELUDE = """
import json, numpy as np, scipy.sparse as sp, ipi_petsc as ipi
MDP, HUGE = ipi.MDP, range(10**9)
small = MDP(np.eye(2), [1, 2], 0.5)
stay, free = lambda s, a: {s: 1}, lambda s, a: 0

def halves(n):
    return sp.kron(sp.eye(2), np.full((1, n // 2), 2 / n), "csr")

def mixed(n):
    mdp = MDP.from_post_decision([[0, 1]], halves(n), np.ones(n), 0.5)
    return ipi.evaluate_policy(mdp, np.full((n, 2), 0.5))

def near(n):
    near = lambda s, a: np.where(np.abs(s - a) <= 1, 1.0, np.inf)
    return MDP.from_post_decision(lambda s, a: a, sp.eye(n), near, 0.5, n_actions=n).count()[0]

def outcome(code):
    try:
        return str(eval(code))
    except ipi.InputError as error:
        return f"refused: {error}"
"""


CASES = {
    "MDP.from_function(None, 1, stay, free, state_space={'x': HUGE})": "axis 'x', of 1,000,000,000 .* 29.8 GiB",
    "MDP.from_function(None, 1, stay, free, state_space={'x': range(10**30)})": "axis 'x', of 1,000,000,000,000,",
    "MDP.from_function(2, 10**9, stay, free)": "GiB",
    "MDP.from_function(1, 10**8, stay, free, vectorized=True)": "100,000,000 actions.* 6.0 GiB",
    "MDP.from_function(2 * 10**8, 1, stay, free)": "200,000,000 states.* GiB",
    "MDP.from_post_decision(free, np.eye(2), free, n_actions=10**9)": "1,000,000,000 actions.* GiB",
    "MDP.from_reachable(HUGE, lambda s: [0], stay, free, max_states=10**4)": "starts has more than 10,000",
    "MDP.from_reachable([0], lambda s: HUGE, stay, free)": "1,000,000,000 actions.* GiB",
    "MDP(np.eye(2), HUGE)": "costs, of 1,000,000,000 entries.* GiB",
    "MDP(np.eye(2), [1, 2], state_labels=HUGE)": "1,000,000,000 state labels",
    "MDP.from_pairs(HUGE, HUGE, np.eye(2), [1, 2])": "states, of 1,000,000,000 entries",
    "MDP.from_function(2, 1, stay, lambda s, a: np.ones(10**9), vectorized=True)": r"out of memory \(.*7.45 GiB",
    "small.with_costs(HUGE)": "1,000,000,000 entries",
    "ipi.solve(small, target=HUGE)": "target runs from 0 to 999,999,999",
    "ipi.solve(small, target=[0], avoid=range(10**30))": "avoid runs from 0",
    "ipi.solve(small, initial_value=HUGE)": "initial_value has 1,000,000,000 entries",
    "ipi.evaluate_policy(small, HUGE)": "policy has 1,000,000,000 entries",
    "ipi.simulate(small, [0, 0], start=HUGE, steps=1)": "start has 1,000,000,000 entries",
    "ipi.simulate(small, [0, 0], start=0, steps=10**8)": "GiB",
    "ipi.simulate(small, [0, 0], start=0, steps=34 * 10**6).to_frame()": "34,000,000 steps would need 2.5 GiB",
    "mixed(50_000)": "at least 2,500,050,000 entries.*index type|2,500,000,000 entries, would need",
    "mixed(20_000)": "400,000,000 entries, would need 4.5 GiB",
    "ipi.load('texts.parquet')": "the text in texts.parquet.* 9.3 GiB",
    "ipi.load('differences.parquet')": "the text in differences.parquet.* 3.7 GiB",
    "ipi.load('far.xlsx')": "far.xlsx, sheet 'Sheet', of 20,000 rows by 16,000 columns.* GiB",
}


def capped(code):
    return python(PRELUDE + code, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))).stdout


@pytest.mark.slow
def test_oversized_inputs_are_refused_under_a_cap_on_memory():
    texts = pyarrow.DictionaryArray.from_arrays(np.zeros(10**5, np.int32), ["x" * 10**5])
    parquet.write_table(pyarrow.table({"state": texts}), "texts.parquet", store_schema=False)
    long = pyarrow.table({"state": pyarrow.chunked_array([pyarrow.array(["x" * 10**6] * 100)] * 40)})
    how = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY", "write_statistics": False}
    parquet.write_table(long, "differences.parquet", **how)
    book = openpyxl.Workbook()
    book.active.cell(20_000, 16_000, 1)
    book.save("far.xlsx")
    outcomes = json.loads(capped(f"print(json.dumps(list(map(outcome, {list(CASES)}))))"))
    for (code, message), outcome in zip(CASES.items(), outcomes, strict=True):
        assert outcome.startswith("refused") and re.search(message, outcome), (code, outcome)


@pytest.mark.slow
def test_few_available_pairs_of_very_many_fit_under_the_cap():
    assert capped("print(near(13_000))") == "38998\n"


@pytest.mark.slow
def test_ranks_on_one_machine_share_its_memory(monkeypatch):
    code = "from ipi_petsc.runtime.memory import *; print(memory_bytes(), limit_text())"
    alone, shared = (python(code, ranks=ranks).stdout for ranks in (1, 2))
    assert f"{int(alone.split()[0]) // 2} each of 2 ranks' share" in shared
    for name, value in {"STEP_NUM_TASKS": "11", "PROCID": "0", "STEP_TASKS_PER_NODE": "4(x2),3"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert ranks_on_this_machine() == 3


def test_a_growing_array_keeps_all_that_it_was_given():
    parts, grown = (
        [np.arange(length, dtype=np.int32) for length in (0, 5, 3_000_000, 1, 900_000)],
        GrowingArray(np.int32),
    )
    for part in [*parts, np.array([2**40])]:
        grown.extend(part)
    assert np.array_equal(grown.finished(), np.concatenate([*parts, [2**40]]))


def test_an_array_grows_where_pages_cannot_be_resized(monkeypatch):
    class Pages(mmap.mmap):
        resize = property()  # reading it raises AttributeError

    monkeypatch.setattr(mmap, "mmap", Pages)
    growing = GrowingArray(np.int64)
    for first in range(0, 30_000, 1000):
        growing.extend(np.arange(first, first + 1000))
    assert np.array_equal(growing.finished(), np.arange(30_000))
