"""The grid of ``compare``: every combination of the values that are joined by commas, on each model that is named."""

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ipi_petsc.cli.arguments import Arguments
from ipi_petsc.cli.model_function import FOR_THE_SOLVER, ModelFunction
from ipi_petsc.cli.model_options import DISCOUNT_OPTIONS, FILE_OPTIONS, MODEL_OPTIONS, model_function
from ipi_petsc.cli.parameters import takes_a_list
from ipi_petsc.formats.read import list_inputs
from ipi_petsc.runtime.option_sources import INCLUDES, Pairs, merge_options
from ipi_petsc.runtime.options import Options
from ipi_petsc.solver.settings import METHODS_OF_KEYWORD, TYPES_OF_KEYWORD

# PETSc's options whose one value is a list. For any other, square brackets keep a list together.
_LISTS = re.compile(r"(chebyshev_eigenvalues|chebyshev_esteig|composite_pcs|fieldsplit_\w+_fields|fischer_\w+)$")
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")


@dataclass
class Point:
    """One setting on one model. ``function`` is None for a model from files."""

    arguments: Arguments
    function: ModelFunction | None


class Grid:
    def __init__(self, pairs: Pairs, fixed: set[str], known_options: list[str]) -> None:
        """``fixed`` are the command's options that cannot vary."""
        self._fixed, self._known_options = fixed, known_options
        self._functions: dict[str, ModelFunction] = {}
        variants = list(_combinations(pairs, lambda name: name in INCLUDES))
        self.varies_files = len(variants) > 1
        self.points = [point for variant in variants for point in self._points_of(variant)]

    def _points_of(self, pairs: Pairs) -> Iterator[Point]:
        sources = _sources_in(Arguments(pairs).left)
        functions = [self._function_of(source) for source in sources]
        owned = [set(function.options if function else (*FILE_OPTIONS, "transitions")) for function in functions]
        for source, function, own in zip(sources, functions, owned, strict=True):
            foreign = set().union(*owned, [] if function else ["model"]) - own - DISCOUNT_OPTIONS
            kept = [(name, value) for name, value in pairs if name not in foreign and name not in source]
            for point in _combinations(kept, self._varies(function)):
                arguments = Arguments([*source.items(), *self._fitting_the_file(point)])
                arguments.left = {name: value for name, value in arguments.left.items() if name not in foreign}
                yield Point(arguments, function)

    def _function_of(self, source: Options) -> ModelFunction | None:
        if not (name := source.get("model")):
            return None
        if name not in self._functions:
            self._functions[name] = model_function(name, self._known_options)
        return self._functions[name]

    def _varies(self, function: ModelFunction | None) -> Callable[[str], bool]:
        """A model's parameter says whether a comma parts the values of a sweep, or those of one list."""

        def varies(name: str) -> bool:
            if function and name in function.options:
                return not takes_a_list(function.options[name])
            name = name.removeprefix(FOR_THE_SOLVER)
            return name in DISCOUNT_OPTIONS or not (name in self._fixed | MODEL_OPTIONS or _LISTS.search(name))

        return varies

    def _fitting_the_file(self, point: Pairs) -> Pairs:
        """Among several presets, each keeps its method, whatever is typed for the others."""
        if not self.varies_files:
            return point
        typed, included, _ = merge_options(point, "the command line")
        fitting = applicable(included | typed)
        return [(name, value) for name, value in point if name not in typed or name in fitting]


def _combinations(pairs: Pairs, varies: Callable[[str], bool]) -> Iterator[Pairs]:
    axes = ([(name, item) for item in (_values_in(value) if varies(name) else [value])] for name, value in pairs)
    return map(list, itertools.product(*axes))


def _values_in(text: str) -> list[str]:
    return [re.sub(r"^\[(.*)\]$", r"\1", item) for item in _COMMA_OUTSIDE_BRACKETS.split(text)]


def _sources_in(options: Options) -> list[Options]:
    """The options that name each model. Several files with one file of payoffs are one model, with an action each."""
    sources = [{"model": name} for name in options["model"].split(",")] if "model" in options else []
    if "transitions" in options:
        files = list_inputs(options["transitions"])
        kind = next((name for name in ("costs", "rewards") if name in options), None)
        if kind is None:
            sources += [{"transitions": file} for file in files]
        elif len(payoffs := list_inputs(options[kind])) == len(files):
            sources += [{"transitions": file, kind: other} for file, other in zip(files, payoffs, strict=True)]
        else:
            sources.append({"transitions": options["transitions"]})
    return sources or [{}]


def applicable(options: Options) -> Options:
    """In a grid, -ksp_type must not spoil the points with -method vi, nor -nu those with -ksp_type gmres."""

    def applies(name: str) -> bool:
        owner, kinds = TYPES_OF_KEYWORD.get(name, ("", ()))
        fits_method = name not in METHODS_OF_KEYWORD or options.get("method") in (None, *METHODS_OF_KEYWORD[name])
        return fits_method and options.get(owner) in (None, *kinds)

    return {name: value for name, value in options.items() if applies(name)}
