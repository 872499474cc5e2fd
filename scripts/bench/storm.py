"""Totals and probabilities of protocol models, against Storm's sound mode."""

import statistics
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import ipi_petsc as ipi
from bench.timing import print_row, side_by_side


class Query(NamedTuple):
    """The target is the label "goal". Without a reward model, the question is the chance of getting there."""

    sense: str
    rewards: str | None


# From the Quantitative Verification Benchmark Set, as UMB files. Those that the folder lacks are left out.
FILES = {
    "csma3": Query("min", "time"),
    "consensus4": Query("max", "steps"),
    "gathering": Query("min", "each_step"),
    "wlan_deadline": Query("min", None),
    "firewire": Query("min", "time"),
    "zeroconf": Query("max", None),  # with N = 1000, K = 4 and no reset
}
# Our own, in protocols/, with a constant for the size and any others.
PROGRAMS = {
    "csma-like": ("csma", Query("min", "time"), "FRAME={}", 70),
    "zeroconf-like": ("zeroconf", Query("max", None), "CLASHES={},TAKEN=0.4", 85),
    "zeroconf-like, rare": ("zeroconf", Query("max", None), "CLASHES={},TAKEN=0.01", 25),
}


def storm(folder: Path | None, scale: float) -> dict[str, float]:
    """From a model in memory to the values of all states, with each side's proof. Return the ratios."""
    import stormpy

    print_row("model", "states", "Storm, s", "ipi_petsc, s", "ratio", "difference", is_header=True)
    paths = {name: folder / f"{name}.umb" for name in FILES} if folder else {}
    ratios = {name: _race(name, path, FILES[name]) for name, path in paths.items() if path.exists()}
    with tempfile.TemporaryDirectory() as scratch:
        for name, (stem, query, constants, size) in PROGRAMS.items():
            program = stormpy.parse_prism_program(str(Path(__file__).with_name("protocols") / f"{stem}.prism"))
            program = stormpy.instantiate_constants(program, constants.format(max(round(size * scale), 4)))[0]
            stormpy.io.export_to_umb(stormpy.build_model(program), str(path := Path(scratch, f"{stem}.umb")))
            ratios[name] = _race(name, path, query)
    print_row("geometric mean", "", "", "", f"**{statistics.geometric_mean(ratios.values()):.1f}**", "")
    return ratios


def _race(name: str, path: Path, query: Query) -> float:
    import stormpy

    sense, rewards = query
    mdp = ipi.load(path, discount=1, reward_model=rewards, mode="MINCOST" if sense == "min" else "MAXREWARD")
    ours = partial(ipi.solve, mdp, target="goal", criterion=None if rewards else f"{sense}_reach")
    operator = f'R{{"{rewards}"}}' if rewards else "P"
    formula, sound = stormpy.parse_properties(f'{operator}{sense}=? [F "goal"]')[0], stormpy.Environment()
    sound.solver().force_soundness = True
    options = stormpy.io.UmbImportOptions()
    options.build_state_valuations = False  # or Storm prints a warning into the table
    model = stormpy.build_model_from_umb(str(path), options=options)
    theirs = partial(stormpy.model_checking, model, formula, environment=sound)
    peer, own = side_by_side(theirs, ours, repeats=3)
    start = int(mdp.state_sets["init"][0])
    difference = abs(float(theirs()[start]) / ours().value[start] - 1)
    print_row(name, f"{mdp.n_states:,}", f"{peer:.3g}", f"{own:.3g}", f"{peer / own:.1f}", f"{difference:.0e}")
    return peer / own
