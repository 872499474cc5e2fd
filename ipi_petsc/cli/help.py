"""The text of -help."""

import inspect
import textwrap

from ipi_petsc.cli.model_options import parameters_of
from ipi_petsc.gallery import MODELS
from ipi_petsc.runtime.presets import preset_files

_MAIN = """\
usage: python -m ipi_petsc [solve | compare | analyze | convert] OPTIONS     (each has its own -help)
Solves a Markov decision process exactly, by inexact policy iteration on PETSc.

Examples
  python -m ipi_petsc -model sis -population 10000 -plot sis.png
  python -m ipi_petsc -model sis -ksp_type gmres -pc_type sor -alpha 0.01 -ksp_monitor
  python -m ipi_petsc -transitions model.csv -discount_factor 0.95 -file_policy policy.csv
  mpiexec -n 4 python -m ipi_petsc -transitions P.bin -costs g.bin -discount_factor 0.99

Model
  -transitions FILE     table (CSV, Parquet, .xlsx), .umb, .drn, .tra, .pexp, PETSc binary, Matrix Market,
                        .npy, .npz or .mat; - is standard input
  -costs FILE           or -rewards FILE, where the first file has none
  -discount_factor G    in [0, 1]           -mode MINCOST|MAXREWARD
  -normalize  -substochastic  -terminal  -reward_model NAME  -labels FILE  -action_axis 0|1|2
  -sheet NAME  -outcome ID  -ids_are_names  -encoding NAME  -decimal .|,
  -model NAME           with its parameters (-help -model NAME explains them):
{models}

What is optimised
  -criterion total|average|max_reach|min_reach   -target NAME|STATE,...
  -horizon T  -terminal_value NUMBER|FILE  -keep_stages true|false

Method
  -method auto|ipi|pi|vi|opi   auto, unless an option of another method is given
  -ksp_type TYPE        ipi: gmres, richardson, mr, sd or any other of PETSc's
  -pc_type TYPE         ipi: none, gs, minibatch, shift or any of PETSc's
  -alpha A              ipi: the forcing term: 0.1, or decreasing, adaptive or guaranteed
  -nu X  -omega X  -batch_size N  -restart N  (ipi)     -opi_steps W  (opi)     -vi_alpha A  (vi)
  -skipping  -shift  -reorder  -reuse_pc  [true|false]  -sweeps N     accelerations
  -rtol TOL             holds each state to the size of its own terms (1e-10)
  -atol_pi TOL          a bound on the Bellman residual instead; with both, either will do
  -max_iter_pi N  -max_iter_ksp N  -time_limit SECONDS  -initial_value NUMBER|FILE
  -checkpoint FILE  -checkpoint_every SECONDS  -resume FILE  -callback MODULE:FUNCTION  -gather true|false
  -options_file FILE    or -preset NAME:
{presets}
  Any other option goes to PETSc: -ksp_monitor, -ksp_view, -log_view, ...

Results (.csv or .tsv gives a table with labels, any other name one entry a line)
  -file_cost FILE  -file_gain FILE  -file_policy FILE  -file_stats FILE.json  -file_solution FILE.npz  -plot FILE
  -export_optimal_transition_probabilities FILE  -export_optimal_stage_costs FILE
  -filename_prefix TEXT  -overwrite true|false  -verbose  -quiet  -version

Exit status: 0 converged, 1 not converged, 2 bad input or usage."""

_COMMANDS = {
    "compare": """\
usage: python -m ipi_petsc compare MODEL OPTIONS
Times every combination of the solver options, whose values are joined by commas. Each runs in a process
of its own, on one thread, after a warm-up. The model and the solver options are those of -help.

  -repeats N            runs of each setting, of which the median counts (3)
  -time_limit SECONDS   for each run (60)
  -output FILE          the results with versions and hardware, as .csv, .tsv or .json
  -plot FILE            the residual against steps and against time
  -file_winner FILE     the fastest setting, as an options file

  python -m ipi_petsc compare -model sis -ksp_type richardson,mr,gmres -pc_type none,sor -alpha 0.1,1e-3
  python -m ipi_petsc compare -model grid -side 100 -method auto,pi,opi -plot race.png
  python -m ipi_petsc compare -model tandem -capacity 100 -preset gmres_sor,bcgs_ilu -file_winner best.opts""",
    "analyze": """\
usage: python -m ipi_petsc analyze MODEL OPTIONS
Reports a model's size and class, and what the theory predicts for one policy. The model is as in -help.

  -policy FILE          as -file_policy or -file_solution writes it; by default an optimal policy
  -alpha A              the forcing term for the bound on inner iterations (0.1)
  -dense_limit N        the most states for which the whole spectrum is computed (2000)
  -output FILE          the report as JSON

  python -m ipi_petsc analyze -model garnet -states 500""",
    "convert": """\
usage: python -m ipi_petsc convert MODEL -output FILE [-output_costs FILE]
Writes a model in another format. The model is as in -help.

  -output FILE.npz                        our own format, with discount factor, mode and labels
  -output FILE.umb                        for Storm and PRISM
  -output FILE.csv                        a table; also .tsv, and .csv.gz
  -output P.bin -output_costs g.bin       PETSc binary, as madupite reads it

  python -m ipi_petsc convert -transitions robot.tra -costs robot.srew -discount_factor 0.95 -output robot.npz""",
}


def _wrapped(text: str, first: str) -> str:
    return textwrap.fill(text, 104, initial_indent=first, subsequent_indent=" " * len(first), break_on_hyphens=False)


def help_text(command: str | None, model: str | None) -> str:
    if model in MODELS:
        defaults = {name: item.default for name, item in parameters_of(MODELS[model]).items()}
        defaults["discount_factor"] = inspect.signature(MODELS[model]).parameters["discount"].default
        shown = {
            name: ",".join(map(str, value)) if isinstance(value, tuple) else value for name, value in defaults.items()
        }
        lines = [f"  -{name:22}{'none' if value is None else value}" for name, value in shown.items()]
        return "\n".join([f"-model {model}: {inspect.getdoc(MODELS[model])}", "", "Parameters and defaults", *lines])
    if command:
        return _COMMANDS[command]
    models = (
        _wrapped(" ".join(f"-{p}" for p in parameters_of(build)), f"      {name:10}") for name, build in MODELS.items()
    )
    return _MAIN.format(models="\n".join(models), presets=_wrapped(" ".join(preset_files()), " " * 6))
