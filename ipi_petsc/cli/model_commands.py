"""``analyze`` and ``convert``."""

import dataclasses

import numpy as np

from ipi_petsc.analysis.report import analyze
from ipi_petsc.cli.arguments import Arguments
from ipi_petsc.cli.model_options import ModelChoice, describe
from ipi_petsc.cli.outputs import Outputs
from ipi_petsc.cli.session import Session
from ipi_petsc.cli.solver_options import read_vector
from ipi_petsc.errors import FormatError, OptionError
from ipi_petsc.formats.results import write_json
from ipi_petsc.formats.save import format_to_write
from ipi_petsc.model.mdp import MDP
from ipi_petsc.runtime.values import real, whole

OPTIONS = ("policy", "dense_limit", "output", "output_costs")


def analyze_command(arguments: Arguments, session: Session) -> int:
    choice, outputs = ModelChoice(arguments), Outputs(arguments, ["output"])
    keywords = arguments.take_all({"alpha": real, "dense_limit": whole})
    if policy_file := arguments.take("policy"):
        arguments.inputs.append(policy_file)
    session.start(arguments, "analyze", one_process=True, takes_solver_options=False)
    outputs.check(session.team)
    mdp = choice.build()
    analysis = analyze(mdp, _read_policy(policy_file, mdp) if policy_file else None, **keywords)
    if "output" in outputs.paths:
        write_json(outputs.paths["output"], dataclasses.asdict(analysis))
    print(analysis)
    return 0


def _read_policy(path: str, mdp: MDP) -> np.ndarray:
    """What -file_policy or -file_solution wrote."""
    entries = read_vector(path, "policy", as_text=mdp.action_labels is not None)
    if entries.dtype.kind != "U":
        return entries
    actions = {str(label): index for index, label in enumerate(mdp.action_labels or ())}
    for number, entry in enumerate(entries.tolist(), 1):
        if entry not in actions:
            raise FormatError(f"{path}, entry {number}: the model has no action {entry!r}")
    return np.array([actions[entry] for entry in entries])


def convert_command(arguments: Arguments, session: Session) -> int:
    choice, outputs = ModelChoice(arguments), Outputs(arguments, ["output", "output_costs"])
    session.start(arguments, "convert", takes_solver_options=False)
    if "output" not in outputs.paths:
        raise OptionError("convert needs -output FILE: .npz, .csv, .tsv, or .bin with -output_costs FILE")
    kind = format_to_write(outputs.paths["output"], outputs.paths.get("output_costs"))
    outputs.check(session.team)
    if kind != "native":
        choice.assume_discount()
    mdp = choice.build()
    mdp.save(outputs.paths["output"], outputs.paths.get("output_costs"))
    description = describe(choice.title, mdp, with_discount=kind == "native")
    if session.team.rank == 0:
        lacks = {
            "native": "",
            "table": " (without the discount factor)",
            "petsc": " (without the discount factor, mode or labels)",
        }
        print(f"{description}\nwritten: {', '.join(outputs.paths.values())}{lacks[kind]}")
    return 0
