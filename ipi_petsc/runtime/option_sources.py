"""Options from words, files and the environment.

We cut text into words, since our files may have any encoding, several options a line and single quotes, and we find the
files that include each other. What the words mean is left to PETSc.
"""

import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

from ipi_petsc.errors import OptionError
from ipi_petsc.runtime.database import parsed_by_petsc
from ipi_petsc.runtime.options import Options
from ipi_petsc.runtime.presets import preset_file
from ipi_petsc.runtime.values import is_switched_on

Pairs = list[tuple[str, str]]

INCLUDES = ("options_file", "options_file_yaml", "options", "preset")  # "options" is madupite's spelling
_YAML = "options_string_yaml"
_FOR_PETSC = ("prefix_push", "prefix_pop", _YAML)
_NAME = re.compile(r"--?(?!(?:inf|infinity|nan)(?:,|$))([^\W\d_]\w*(?:-\w+)*)(?:=(.*))?$", re.IGNORECASE | re.DOTALL)
# A quote counts only where a value starts, and a backslash never.
_QUOTED = "|".join(f"{mark}[^{mark}]*{mark}" for mark in "\"'")
_WORD = re.compile(rf'#.*|((?:--?[\w-]+=)?)((?:{_QUOTED})+)(?![^\s#])|("|[^\s#]+)')


def split_options(words: Sequence[str], place: str) -> Pairs:
    """Pair each ``-name`` with the word after it, unless that is a name too."""
    pairs: list[tuple[str, str]] = []
    expects_value = False
    for word in words:
        if match := _NAME.match(word):
            name = unicodedata.normalize("NFKC", match[1])  # as Python does to the name of a parameter
            pairs.append((name.lower().replace("-", "_"), match[2] or ""))
            expects_value = match[2] is None
        elif expects_value:
            pairs[-1] = (pairs[-1][0], word)
            expects_value = False
        else:
            raise OptionError(f"{place}: {word!r} is neither an option (-name) nor the value of one")
    return pairs


def merge_options(
    pairs: Iterable[tuple[str, str]], place: str, reading: tuple[Path, ...] = (), aliases: Pairs | None = None
) -> tuple[Options, Options, list[Path]]:
    """Return the options given directly, those from the options files among them, and the paths of those files."""
    direct: Pairs = []
    included: Options = {}
    paths: list[Path] = []
    aliases, depth = [] if aliases is None else aliases, 0
    for name, value in pairs:
        depth += (name == "prefix_push") - (name == "prefix_pop")
        if name not in INCLUDES:
            direct.append((name, value))
            continue
        if not value:
            raise OptionError(f"-{name} needs a name")
        path = preset_file(value) if name == "preset" else Path(value.removesuffix(":yaml")).expanduser()
        is_yaml = name == "options_file_yaml" or value.endswith(":yaml")
        options, nested = read_options_file(path, reading, is_yaml, aliases)
        paths += nested
        if depth > 0:
            direct += options.items()
        else:
            included |= options
    if not aliases and not any(name in _FOR_PETSC for name, _ in direct):
        return dict(direct), included, paths
    words = [word for name, value in direct for word in (f"-{name}", value) if word]
    return parsed_by_petsc(words, place, aliases), included, paths


def read_options_file(
    path: Path, reading: tuple[Path, ...] = (), is_yaml: bool = False, aliases: Pairs | None = None
) -> tuple[Options, list[Path]]:
    """The options of a file and of those that it includes, and all their paths. Its aliases join ``aliases``."""
    if path.resolve() in reading:
        raise OptionError(f"the options file {path} includes itself")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise OptionError(f"cannot read the options file {path}: {error.strerror}") from error
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    aliases, pairs = [] if aliases is None else aliases, []
    if is_yaml or path.suffix.lower() in (".yaml", ".yml", ".json") or re.match(r"(%YAML|---)", text):
        pairs = _yaml_pairs(text, str(path))
    else:
        for number, line in enumerate(text.splitlines(), 1):
            place = f"{path}, line {number}"
            words = [] if line.lstrip().startswith(("%", "!")) else _words(line, place)
            if len(words) == 3 and words[0].lower() == "alias":
                aliases.append((words[1], words[2]))
            else:
                pairs += split_options(words, place)
    direct, included, paths = merge_options(pairs, str(path), (*reading, path.resolve()), aliases)
    return included | direct, [path, *paths]


def environment_layers(skip_petscrc: bool = False) -> tuple[Options, list[Options]]:
    """The options of PETSc's three start-up files; and, from the weaker, of PETSC_OPTIONS_YAML and PETSC_OPTIONS."""
    layers = []
    for variable in ("PETSC_OPTIONS_YAML", "PETSC_OPTIONS"):
        if text := os.environ.get(variable):
            is_yaml = variable.endswith("YAML")
            pairs = _yaml_pairs(text, variable) if is_yaml else split_options(_words(text, variable), variable)
            direct, included, _ = merge_options(pairs, variable)
            layers += [included, direct]
    stored: Options = {}
    if not (skip_petscrc or any(is_switched_on(layer.get("skip_petscrc")) for layer in layers)):
        for name in filter(os.path.isfile, (os.path.expanduser("~/.petscrc"), ".petscrc", "petscrc")):
            stored |= read_options_file(Path(name))[0]
    return stored, layers


def environment_options() -> Options:
    stored, layers = environment_layers()
    return stored | {name: value for layer in layers for name, value in layer.items()}


def _yaml_pairs(text: str, place: str) -> Pairs:
    return list(parsed_by_petsc([f"-{_YAML}", f"\n{text}"], place).items()) if text.strip() else []


def _words(text: str, place: str) -> list[str]:
    words = []
    for name, quoted, plain in _WORD.findall(text):
        if plain == '"':
            raise OptionError(f"{place}: a quotation mark is left open")
        if quoted or plain:
            words.append(plain or name + "".join(part[1:-1] for part in re.findall(_QUOTED, quoted)))
    return words
