"""One small model, to be given in many forms, and its value."""

import ipi_petsc as ipi
from reference import optimal_value, random_model

P, G = random_model(0, n=6, m=3)


FLAT = P.reshape(18, 6)


VALUE = optimal_value(P, G, 0.9)


def value_of(mdp):
    return ipi.solve(mdp).value
