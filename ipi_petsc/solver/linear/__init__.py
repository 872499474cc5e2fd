"""The policy system and its solvers: the only room that touches PETSc's Mat and KSP."""
