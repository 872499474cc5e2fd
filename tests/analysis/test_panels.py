import pytest

from ipi_petsc.analysis import Comparison, Trial


def trial(model, name, seconds, outcome="converged", **more):
    residuals = [1.0, 1e-4, 1e-8] if outcome == "converged" else [1.0, 2.0, 1e40]
    curves = {"residuals": residuals, "elapsed": [0, seconds / 2, seconds], "products": [0, 5, int(100 * seconds)]}
    return Trial(name, outcome, seconds=seconds, model=model, states=10 * len(model), **curves, **more)


RESCUED = {"kind": "rescued", "step": 1, "residual": 1e-4, "cause": ""}
TRIALS = Comparison(
    [
        *(trial("a", "fast", 1), trial("a", "slow", 4), trial("a", "stuck", 900, "stalled")),
        *(trial("bb", "slow", 1), trial("bb", "fast", 2), trial("bb", "stuck", 0.5, aid=RESCUED)),
    ]
)


@pytest.mark.parametrize(("kind", "panels"), [("convergence", 4), ("work", 2), ("profile", 3), ("scaling", 1)])
def test_each_model_has_its_panels(kind, panels):
    assert len(TRIALS.plot("p.png", kind).axes) == panels


def test_a_setting_keeps_its_colour_and_a_stalled_run_sets_no_limits():
    first, second = TRIALS.plot("p.png", "work").axes
    assert first.get_xlim()[1] < 1000 and first.get_ylim()[1] < 100
    assert first.lines[0].get_color() == second.lines[1].get_color() != second.lines[0].get_color()


def test_the_profile_counts_a_rescued_run_as_a_failure():
    fast, slow, stuck = TRIALS.plot("p.png", "profile").axes[0].lines
    assert list(fast.get_xdata()[1:-1]) == [1, 2] and list(slow.get_xdata()[1:-1]) == [1, 4]
    assert fast.get_ydata()[-1] == 1 and not any(stuck.get_ydata())
