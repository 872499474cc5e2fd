import threading
import weakref
from contextlib import closing
from pathlib import Path

import numba
import numpy as np
import pytest

import ipi_petsc as ipi
from commands import cli, python
from ipi_petsc import gallery
from ipi_petsc.runtime import thread_pool
from ipi_petsc.runtime.thread_pool import ThreadPool, in_parts, using_threads


@pytest.fixture
def many_cores(monkeypatch):
    """Any machine then shares small models, in many cuts."""
    monkeypatch.setattr(thread_pool, "usable_cores", lambda: 5)
    monkeypatch.setattr(thread_pool, "_LEAST_WORK", 500)


@pytest.mark.parametrize(
    ("build", "question"),
    [
        (lambda: gallery.garnet(5000), {}),
        (lambda: gallery.garnet(3000), {"method": "ipi", "skipping": True}),
        (lambda: gallery.garnet(3000), {"method": "opi", "atol": 1e-3}),
        (lambda: gallery.garnet(3000), {"horizon": 5}),
        (lambda: gallery.dense(200, 10), {}),
        (lambda: gallery.sis(1000), {}),
        (lambda: gallery.tandem(70), {}),
        (lambda: gallery.tandem(40), {"criterion": "average"}),
        (lambda: gallery.grid(50).with_discount(1), {"target": [2499]}),
        (lambda: gallery.inventory(200, 20), {}),
        (lambda: gallery.savings(200, 5), {}),
        (lambda: gallery.replacement(3, 10), {}),
    ],
)
def test_any_number_of_threads_gives_the_same_bits(many_cores, build, question):
    mdp = build()
    one, *others = (ipi.solve(mdp, threads=count, **question) for count in (None, 2, 3, "all"))
    for other in others:
        assert other.value.tobytes() == one.value.tobytes() and np.array_equal(other.policy, one.policy)
        assert (other.error_bound, other.inner_iterations) == (one.error_bound, one.inner_iterations)


@pytest.mark.parametrize("criterion", ["total", "average"])
def test_a_policy_is_evaluated_on_threads_too(many_cores, monkeypatch, criterion):
    mdp, policy, shared, share = gallery.garnet(5000), np.zeros(5000, int), [], thread_pool.ThreadPool._share
    monkeypatch.setattr(thread_pool.ThreadPool, "_share", lambda *given: shared.append(1) or share(*given))
    one, three = (ipi.evaluate_policy(mdp, policy, criterion=criterion, threads=count) for count in (1, 3))
    assert shared and one.value.tobytes() == three.value.tobytes()


def test_parts_run_at_once_and_an_error_in_a_helper_is_raised(many_cores):
    meeting, caller = threading.Barrier(2, timeout=20), threading.current_thread()

    def meet(first, stop):
        meeting.wait()
        return 1 / (threading.current_thread() is caller)

    with using_threads(2), pytest.raises(ZeroDivisionError):
        in_parts(meet, 2, 1e9)


def test_threads_live_for_one_solve_and_numba_is_left_alone(many_cores):
    def helpers(_=None):
        return sum(thread.name.startswith("ipi_petsc") for thread in threading.enumerate())

    seen, settings = {None: [], 3: []}, (numba.config.NUMBA_NUM_THREADS, numba.config.THREADING_LAYER)
    for count, counted in seen.items():
        ipi.solve(gallery.garnet(5000), threads=count, callback=lambda _, counted=counted: counted.append(helpers()))
    assert max(seen[None]) == 0 and 1 <= max(seen[3]) <= 2 and helpers() == 0
    assert settings == (numba.config.NUMBA_NUM_THREADS, numba.config.THREADING_LAYER)
    with pytest.raises(ValueError, match="not initialized"):
        numba.threading_layer()


@pytest.mark.slow
def test_a_child_can_solve_after_a_fork_between_solves_or_within_one():
    code = """
import multiprocessing, ipi_petsc as ipi
mdp = ipi.gallery.garnet(20_000)
def solved(threads):
    return ipi.solve(mdp, threads=threads).value.tobytes()
def in_children(step=None):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(solved, [1, 2]).get(60) == [expected] * 2
    return True
expected = solved(2)
in_children()
assert ipi.solve(mdp, threads=2, callback=in_children).status == "callback"
"""
    python(code)


@pytest.mark.slow
def test_there_are_no_more_threads_than_the_affinity_allows():
    code = """
import os, threading, ipi_petsc as ipi
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
ipi.solve(ipi.gallery.garnet(20_000), threads=8, callback=lambda _: print(threading.active_count()))
"""
    assert set(python(code).stdout.split()) == {"1"}


@pytest.mark.slow
def test_ranks_take_threads_too():
    for count in (1, "all"):
        cli(f"-model garnet -states 20000 -threads {count} -file_cost {count}.npy", ranks=2)
    assert Path("1.npy").read_bytes() == Path("all.npy").read_bytes()


@pytest.mark.parametrize("threads", [0, -1, 1.5, "two", True])
def test_a_bad_count_is_refused(threads):
    with pytest.raises(ipi.OptionError, match='threads.*at least 1, or "all"'):
        ipi.solve(gallery.forest(), threads=threads)


def test_the_summary_says_when_threads_would_have_helped(many_cores, monkeypatch):
    mdp = gallery.garnet(5000)
    assert ipi.solve(mdp).hint is None
    monkeypatch.setattr(thread_pool, "_LONG_SOLVE", 0.0)
    monkeypatch.setattr(thread_pool, "_WORTH_SAYING", 1 + 1e-9)
    assert 'threads="all"' in str(ipi.solve(mdp))
    assert ipi.solve(mdp, threads=2).hint is None and ipi.solve(gallery.forest()).hint is None
    monkeypatch.setattr(thread_pool, "usable_cores", lambda: 1)
    assert ipi.solve(mdp).hint is None


def test_a_helper_that_never_woke_keeps_no_array_alive():
    release, array = threading.Event(), np.zeros(10)
    with closing(ThreadPool(2)) as pool:
        pool._helpers.submit(release.wait)  # so that the helper's job stays in the queue
        pool.run(lambda first, stop, held=array: None, 10, 1e9)
        remains = weakref.ref(array)
        del array
        is_freed = remains() is None
        release.set()
    assert is_freed
