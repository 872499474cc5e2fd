"""Writing a file, and solving what is loaded from it."""

from pathlib import Path

import ipi_petsc as ipi


def write(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def value_of(*inputs, **keywords):
    return ipi.solve(ipi.load(*inputs, **{"discount": 0.9} | keywords)).value


def sets_of(mdp):
    return {name: states.tolist() for name, states in mdp.state_sets.items() if len(states)}
