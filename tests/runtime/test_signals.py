from pathlib import Path

import pytest

from commands import cli, python


@pytest.mark.slow
def test_an_event_loop_hears_of_a_signal_once():
    code = """
import asyncio, signal, ipi_petsc as ipi
async def main():
    heard = []
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, heard.append, 1)
    solution = ipi.solve(ipi.gallery.forest(), "vi", callback=lambda step: signal.raise_signal(signal.SIGTERM))
    await asyncio.sleep(0.1)
    print(solution.status, len(heard))
asyncio.run(main())"""
    assert python(code).stdout == "interrupted 1\n"


FORKING = """
import multiprocessing, signal, time
def end_a_child(step):
    context = multiprocessing.get_context("fork")
    started = context.Event()
    child = context.Process(target=lambda: (started.set(), time.sleep(5)))
    child.start()
    started.wait(20)
    child.terminate()
    child.join()
    print("the child ended with", child.exitcode)
    return True
"""


@pytest.mark.slow
def test_a_child_that_is_forked_in_a_solve_can_be_terminated():
    solve = "import ipi_petsc as ipi\nipi.solve(ipi.gallery.forest(), 'vi', callback=end_a_child)"
    assert "the child ended with -15" in python(FORKING + solve).stdout
    Path("forking.py").write_text(FORKING)
    assert "the child ended with -15" in cli("-model forest -method vi -callback forking:end_a_child", 1).stdout


@pytest.mark.slow
def test_a_child_gets_the_programs_own_handler_even_for_a_signal_that_comes_at_once():
    code = """
import os, signal
os.register_at_fork(after_in_child=lambda: signal.raise_signal(signal.SIGTERM))  # runs before the package's hook
signal.signal(signal.SIGTERM, lambda number, frame: os._exit(7))
import ipi_petsc as ipi
def fork(step):
    if not os.fork():
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), len(signal.pthread_sigmask(signal.SIG_BLOCK, [])))
    return True
signal.pthread_sigmask(signal.SIG_SETMASK, [])
ipi.solve(ipi.gallery.forest(), "vi", callback=fork)
"""
    assert python(code).stdout.split() == ["7", "0"]
