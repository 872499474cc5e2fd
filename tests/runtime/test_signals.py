import pytest

from commands import python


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
