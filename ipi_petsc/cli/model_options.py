"""The options that say which model: one of the gallery, or files."""

import inspect
from collections.abc import Callable
from typing import Any

from ipi_petsc.cli.arguments import Arguments
from ipi_petsc.errors import OptionError
from ipi_petsc.formats.read import list_inputs, read_model
from ipi_petsc.formats.request import MODES
from ipi_petsc.gallery import MODELS
from ipi_petsc.mdp import MDP, mdp_of, model_of
from ipi_petsc.runtime.options import nearest_name
from ipi_petsc.runtime.values import Parser, flag, real, reals, whole, word

_FILE_OPTIONS: dict[str, Parser] = {
    "costs": word,
    "rewards": word,
    "action_axis": whole,
    "normalize": flag,
    "substochastic": flag,
    "continuous_time": flag,
    "discount_rate": real,
    "reward_model": word,
    "labels": word,
    "sheet": word,
    "terminal": flag,
    "outcome": word,
    "ids_are_names": flag,
    "encoding": word,
    "decimal": word,
}


def parameters_of(model: Callable[..., MDP]) -> dict[str, inspect.Parameter]:
    return {
        name: item for name, item in inspect.signature(model).parameters.items() if name not in ("discount", "comm")
    }


def _parser_of(parameter: inspect.Parameter) -> Parser:
    return reals if isinstance(parameter.default, tuple) else real if parameter.annotation is float else whole


_GALLERY_OPTIONS = {name for model in MODELS.values() for name in parameters_of(model)}
MODEL_OPTIONS = {"model", "transitions", "discount_factor", "mode", *_FILE_OPTIONS, *_GALLERY_OPTIONS}


class ModelChoice:
    """Takes its options at once, and builds the model only when asked, after all other options are checked."""

    def __init__(self, arguments: Arguments) -> None:
        self.name: str | None = arguments.take("model")
        self._path: str | None = arguments.take("transitions")
        self._mode: str | None = arguments.take("mode")
        self._keywords: dict[str, Any] = {}
        if (self.name is None) == (self._path is None):
            arguments.refuse_misspellings(("model", "transitions"), "")
            raise OptionError("name the model with either -model NAME or -transitions FILE; see -help")
        if (discount := arguments.take("discount_factor", real)) is not None:
            self._keywords["discount"] = discount
        if self._path is not None:
            self._keywords |= arguments.take_all(_FILE_OPTIONS) | {"needs_discount": True, "needs_payoffs": True}
            files = [self._path, *(self._keywords.get(name) for name in ("costs", "rewards", "labels"))]
            arguments.inputs += [path for given in files for path in list_inputs(given) if path != "-"]
        elif self.name in MODELS:
            self._keywords |= arguments.take_all(
                {name: _parser_of(p) for name, p in parameters_of(MODELS[self.name]).items()}
            )
        else:
            hint = (
                "for a file use -transitions"
                if "." in str(self.name)
                else f"the nearest is {nearest_name(str(self.name), MODELS)}"
            )
            raise OptionError(f"unknown model {self.name!r}: there are {', '.join(MODELS)}; {hint}")
        for name in sorted(MODEL_OPTIONS & set(arguments.left)):
            has = f", whose parameters are -{', -'.join(parameters_of(MODELS[self.name]))}" if self.name else ""
            raise OptionError(f"-{name} does not apply to the model {self.title}{has}")

    @property
    def title(self) -> str:
        return str(self.name or self._path)

    @property
    def has_discount(self) -> bool:
        return "discount" in self._keywords or "discount_rate" in self._keywords

    def needs_no_discount(self) -> None:
        if self._path is not None:
            self._keywords["needs_discount"] = False

    def needs_no_payoffs(self) -> None:
        if self._path is not None:
            self._keywords["needs_payoffs"] = False

    def build(self, progress: bool = True) -> MDP:
        if self._path is not None:
            return mdp_of(read_model(self._path, mode=self._mode, progress=progress, **self._keywords))
        mdp = MODELS[self.title](**self._keywords)
        if self._mode is not None and MODES.get(self._mode.upper()) != mdp.maximize:
            raise OptionError(f"-mode {self._mode} does not fit the model {self.name}, which is {mode_of(mdp)}")
        return mdp


def mode_of(mdp: MDP) -> str:
    return "MAXREWARD" if mdp.maximize else "MINCOST"


def describe(title: str, mdp: MDP, with_discount: bool = True) -> str:
    """Collective."""
    model = model_of(mdp)
    held = f"{model.size().entries:,} transitions" + " in factors" * (model.transitions.product is not None)
    sizes = f"{mdp.n_states:,} states, {mdp.n_actions:,} actions, "
    sizes += "pairs not stored" if model.transitions.has_long_passes else held
    discount = f"{model.spec.describe_discount()}, " if with_discount and model.spec.has_discount else ""
    return f"{title}: {sizes}, {'continuous time, ' * mdp.continuous_time}{discount}{mode_of(mdp)}"
