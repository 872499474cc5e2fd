"""PETSc-style options: their standard form, and lending them to one PETSc object."""

import difflib
import re
from collections.abc import Iterable, Mapping

from ipi_petsc.errors import OptionError
from ipi_petsc.runtime.petsc import option_was_used, petsc

# Names have no dash. A flag without a value is "".
Options = dict[str, str]

# Only for suggestions: any other PETSc option works too.
COMMON_PETSC_OPTIONS = (
    "ksp_type", "ksp_monitor", "ksp_monitor_true_residual", "ksp_view", "ksp_converged_reason", "ksp_max_it",
    "ksp_gmres_restart", "ksp_gmres_modifiedgramschmidt", "ksp_richardson_scale", "ksp_richardson_self_scale",
    "ksp_norm_type", "ksp_pc_side", "ksp_bcgsl_ell", "pc_type", "pc_factor_levels", "pc_factor_fill",
    "pc_factor_mat_ordering_type", "pc_factor_mat_solver_type", "pc_sor_omega", "pc_sor_its", "pc_sor_forward",
    "pc_sor_backward", "pc_asm_overlap", "pc_gamg_threshold", "sub_pc_type", "sub_pc_factor_levels", "log_view",
    "options_left", "options_view", "info",
)  # fmt: skip


def as_options(given: Mapping[str, object]) -> Options:
    """Bring a user's dict to the standard form. ``None`` stands for a flag without a value."""
    options = {}
    for key, value in given.items():
        name = str(key).lstrip("-").lower()
        if not re.fullmatch(r"[a-z]\w*", name):
            raise OptionError(f"{key!r} is not the name of an option")
        # Viewers such as -ksp_monitor would take "true" for a file name, and any value for "on".
        is_viewer = re.search("monitor|view|converged_reason", name)
        if value is None or (value is True and is_viewer):
            options[name] = ""
        elif not (value is False and is_viewer):
            options[name] = str(value).lower() if isinstance(value, bool) else str(value)
    return options


def nearest_name(name: str, known: Iterable[str], cutoff: float = 0.0) -> str | None:
    return next(iter(difflib.get_close_matches(name, list(known), n=1, cutoff=cutoff)), None)


class OptionScope:
    """Options under a prefix that no other live solver has. ``close`` leaves the database as it was."""

    _taken: set[str] = set()  # noqa: RUF012

    def __init__(self, options: Options) -> None:
        self.prefix = next(p for i in range(len(self._taken) + 1) if (p := f"ipi{i}_") not in self._taken)
        self._taken.add(self.prefix)
        self._names = list(options)
        self._database = petsc().Options()
        for name, value in options.items():
            self._database.setValue(self.prefix + name, value or None)

    def close(self) -> set[str]:
        """Remove the options, and return the names of those that PETSc read."""
        used = {name for name in self._names if option_was_used(self.prefix + name)}
        for name in self._names:
            self._database.delValue(self.prefix + name)
        self._taken.discard(self.prefix)
        return used
