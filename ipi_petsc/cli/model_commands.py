"""``analyze`` and ``convert``."""

import dataclasses
import sys

from ipi_petsc.analysis.report import analyze
from ipi_petsc.answers.reading import read_vector
from ipi_petsc.cli.arguments import Arguments
from ipi_petsc.cli.model_options import ModelChoice, describe
from ipi_petsc.cli.outputs import Outputs
from ipi_petsc.cli.session import Session
from ipi_petsc.errors import OptionError
from ipi_petsc.formats.results import write_json
from ipi_petsc.formats.save import format_to_write
from ipi_petsc.mdp import model_of
from ipi_petsc.runtime.terminal import say
from ipi_petsc.runtime.values import flag, real, whole

OPTIONS = ("policy", "dense_limit", "output", "output_costs")


def analyze_command(arguments: Arguments, session: Session) -> int:
    choice, outputs = ModelChoice(arguments, session), Outputs(arguments, ["output"])
    keywords = arguments.take_all({"alpha": real, "dense_limit": whole})
    if policy_file := arguments.take("policy"):
        arguments.inputs.append(policy_file)
    quiet = arguments.take("quiet", flag, False)
    session.start(arguments, "analyze", one_process=True, takes_solver_options=False)
    outputs.check(session.comm)
    mdp = choice.build(progress=not quiet)
    analysis = analyze(mdp, read_vector(policy_file, "policy", model_of(mdp).spec) if policy_file else None, **keywords)
    if "output" in outputs.paths:
        write_json(outputs.paths["output"], dataclasses.asdict(analysis))
    with outputs.aside():
        print(analysis.text_for(sys.stdout))
    return 0


def convert_command(arguments: Arguments, session: Session) -> int:
    choice, outputs = ModelChoice(arguments, session), Outputs(arguments, ["output", "output_costs"])
    quiet = arguments.take("quiet", flag, False)
    session.start(arguments, "convert", takes_solver_options=False)
    if "output" not in outputs.paths:
        raise OptionError("convert needs -output FILE: .npz, .umb, .csv, .tsv, or .bin with -output_costs FILE")
    kind = format_to_write(outputs.paths["output"], outputs.paths.get("output_costs"))
    outputs.check(session.comm)
    choice.needs_no_discount()
    mdp = choice.build(progress=not quiet)
    mdp.save(outputs.paths["output"], outputs.paths.get("output_costs"))
    description = describe(choice.title, mdp, with_discount=kind == "native")
    if session.comm.rank == 0:
        lacks = {
            "native": "",
            "umb": " (without the labels of the states)" if mdp.state_labels else "",
            "table": " (without the discount factor)",
            "petsc": " (without the discount factor, mode or labels)"
            + ", and it needs -continuous_time" * mdp.continuous_time,
        }
        say(f"{description}\nwritten: {', '.join(outputs.paths.values())}{lacks[kind]}", sys.stdout)
    return 0
