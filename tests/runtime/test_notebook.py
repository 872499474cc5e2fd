"""What people see in a real Jupyter kernel."""

import time

import pytest
from jupyter_client.manager import start_new_kernel

from commands import ENVIRONMENT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebook")
    environment = ENVIRONMENT | {"IPYTHONDIR": str(folder)}
    manager, client = start_new_kernel(cwd=folder, env=environment)
    yield manager, client
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def cell(kernel, code, on_output=lambda message: None):
    outputs = []

    def keep(message):
        outputs.append((message["msg_type"], message["content"]))
        on_output(message)

    code = f"import time, ipi_petsc as ipi\n{code}"
    kernel[1].execute_interactive(code, output_hook=keep, timeout=120, stop_on_error=False)
    return outputs


def shown(outputs, kind):
    return [content["data"][kind] for _, content in outputs if kind in content.get("data", ())]


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("ipi.gallery.savings(20, 3)", "wealth (20) x income (3)"),
        ("ipi.solve(ipi.gallery.replacement(1, 4, 1, 1))", "replace 1"),
        ("ipi.solve(ipi.MDP([[1]], costs=[1], discount=0, state_labels=['<b>']))", "&lt;b&gt;"),
        ("ipi.analysis.analyze(ipi.gallery.forest())", "GMRES"),
        ("ipi.analysis.compare(ipi.gallery.forest(), {'plain': {}}, repeats=1)", "converged"),
    ],
)
def test_objects_show_as_tables(kernel, code, expected):
    (table,) = shown(cell(kernel, code), "text/html")
    assert expected in table and table.startswith("<table>")


def test_a_plot_shows_once(kernel):
    for _ in range(2):
        assert len(shown(cell(kernel, "ipi.solve(ipi.gallery.grid(8)).plot()"), "image/png")) == 1


def test_long_builds_show_progress_and_short_ones_nothing(kernel):
    build = (
        "m = ipi.MDP.from_reachable([0], lambda s: [0], lambda s, a: time.sleep({}) or {{min(s + 1, 9): 1}}, max, 0.5)"
    )
    lines = shown(cell(kernel, build.format(0.1)), "text/plain")
    assert lines[0].startswith("exploring states: ") and lines[-1] == ""
    assert shown(cell(kernel, build.format(0)), "text/plain") == []


def test_a_solve_shows_progress_and_survives_the_stop_button(kernel):
    pressed = []

    def press_stop(message):
        if message["msg_type"] == "display_data":
            pressed.append(time.monotonic())
            kernel[0].interrupt_kernel()

    cell(kernel, "maze = ipi.gallery.grid(200, discount=0.999999)")  # which may show progress of its own
    outputs = cell(kernel, "ipi.solve(maze, 'vi', max_iter=10**7)", press_stop)
    assert pressed and "residual" in shown(outputs, "text/plain")[0]
    assert [content["ename"] for kind, content in outputs if kind == "error"] == ["KeyboardInterrupt"]
    assert "interrupted after" in shown(cell(kernel, "ipi.last_interrupted()"), "text/plain")[0]
