"""The compiled passes that PETSc lacks. They take plain arrays and know nothing of the other layers."""
