"""Checks on options read from YAML, with messages that say what to write instead."""

import dataclasses
import difflib
import math
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import yaml

from qg_likelihood._support import limits
from qg_likelihood._support.files import read_text
from qg_likelihood._support.text import one_line
from qg_likelihood.errors import InputError

Options = TypeVar("Options")


class _Loader(yaml.SafeLoader):
    """YAML, without the readings that change a value in silence."""

    def construct_yaml_int(self, node: Any) -> Any:
        """YAML 1.1 reads 010 as 8, and 10:14 as 614. This leaves them as text."""
        is_text = re.match(r"0\d|.*:", node.value)
        return node.value if is_text else super().construct_yaml_int(node)

    def compose_mapping_node(self, anchor: Any) -> Any:
        """Of a key that is given twice, PyYAML would keep the last value."""
        node = super().compose_mapping_node(anchor)
        lines: dict[str, int] = {}
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value == "<<":
                continue
            if line := lines.get(key.value):
                problem = f"{key.value!r} is already set on line {line}; keep one"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            lines[key.value] = key.start_mark.line + 1
        return node


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_yaml_int)


class _Dumper(yaml.SafeDumper):
    """Quotes text such as 1e3, which is a number to Cobaya though not to YAML 1.1."""


_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?[\d_.]+([eE][-+]?\d+)?$"),
    list("-+.0123456789"),
)


def read_yaml(path: Path) -> Any:
    """Parse a YAML file."""
    return parse_yaml(read_text(path, limits.YAML_BYTES), path)


def parse_yaml(text: str, source: object) -> Any:
    """Parse YAML. `source` says in messages where it came from."""
    try:
        return yaml.load(text, _Loader)
    except Exception as error:  # beside its own errors, PyYAML lets many others through
        mark = getattr(error, "problem_mark", None)
        place = f"{source}, line {mark.line + 1}" if mark else source
        problem = getattr(error, "problem", None) or "it has a value that cannot be read"
        odd = "'\\t'" in problem or "\N{NO-BREAK SPACE}" in text
        hint = " Write plain spaces in place of tabs and no-break spaces." if odd else ""
        raise InputError(f"{place}: not valid YAML ({problem}).{hint}") from None


def format_yaml(content: Mapping[str, Any], *comments: str) -> bytes:
    """A YAML file, with the keys in their order and the innermost blocks on one line.

    Each of the `comments` stays on one line, whatever it holds.
    """
    text = yaml.dump(
        dict(content), Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=88
    )
    return "".join([*(f"# {one_line(comment)}\n" for comment in comments), text]).encode()


def choice(value: Any, known: Collection[str], name: str) -> str:
    """Return `value` if it is one of the `known` names."""
    if isinstance(value, str) and value in known:
        return value
    close = difflib.get_close_matches(str(value), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"unknown {name} {value!r}; choose from {', '.join(known)}.{hint}")


def mapping(value: Any, name: str, example: str) -> dict[str, Any]:
    """Return a copy of `value` if it is a block of ``key: value`` pairs."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a block such as {example}, not {value!r}.")
    return dict(value)


def sequence(value: Any, name: str, example: str) -> Sequence[Any]:
    """Return `value` as a list, if it is one."""
    if not isinstance(value, list | tuple | np.ndarray):
        raise InputError(f"{name} must be a list such as {example}, not {value!r}.")
    return list(value)


def flag(value: Any, name: str) -> bool:
    """Return `value` if it is true or false."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def check_keys(
    given: Collection[str],
    name: str,
    required: Collection[str],
    optional: Collection[str] = (),
) -> None:
    """Refuse keys that are unknown or missing."""
    for key in given:
        choice(key, [*required, *optional], name)
    for key in required:
        if key not in given:
            raise InputError(f"the {name} {key!r} is missing; add it.")


def pop(block: dict[str, Any], key: str, default: Any) -> Any:
    """Take out the key that decides which other keys the block may have."""
    if key not in block:
        for other in difflib.get_close_matches(key, map(str, block), n=1, cutoff=0.7):
            choice(other, [key], "key")
    return block.pop(key, default)


def real(value: Any, name: str) -> float:
    """Return `value` as a finite float. PyYAML reads ``4e5`` as text, so text is fine."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return number


def positive(value: Any, name: str) -> float:
    """Return `value` as a float above zero."""
    if (number := real(value, name)) <= 0:
        raise InputError(f"{name} must be positive, not {number}.")
    return number


def not_negative(value: Any, name: str) -> float:
    """Return `value` as a float from zero up."""
    if (number := real(value, name)) < 0:
        raise InputError(f"{name} cannot be negative, but it is {number}.")
    return number


def whole(value: Any, name: str, minimum: int) -> int:
    """Return `value` as an int no less than `minimum`."""
    number = real(value, name)
    if not number.is_integer() or number < minimum:
        raise InputError(f"{name} must be a whole number from {minimum} up, not {value!r}.")
    return value if isinstance(value, int) else int(number)


def build(
    kind: type[Options], given: Mapping[str, Any], name: str, **fixed: Any
) -> Options:
    """Make a dataclass from a block whose keys are its attributes, other than `fixed`."""
    known = {k: v for k, v in _defaults(kind).items() if k not in fixed}
    required = [key for key, default in known.items() if default is dataclasses.MISSING]
    check_keys(given, name, required, [key for key in known if key not in required])
    return kind(**given, **fixed)


def changed(instance: Any) -> dict[str, Any]:
    """The inverse of `build`, in plain types and without what is at its default."""
    return {
        key: list(value) if isinstance(value, tuple) else value
        for key, default in _defaults(instance).items()
        if (value := getattr(instance, key)) != default
    }


def set_frozen(instance: Any, **checked: Any) -> None:
    """Replace attributes of a frozen dataclass, from within its ``__post_init__``."""
    vars(instance).update(checked)


def _defaults(dataclass: Any) -> dict[str, Any]:
    return {field.name: field.default for field in dataclasses.fields(dataclass)}
