"""Checks on options read from YAML, with messages that say what to write instead."""

import difflib
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import yaml

from qg_likelihood.errors import InputError
from qg_likelihood.files import read_text


def read_yaml(path: Path) -> Any:
    """Parse a YAML file."""
    try:
        return yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else path
        problem = getattr(error, "problem", None) or "unreadable characters"
        raise InputError(f"{place}: not valid YAML ({problem}).") from None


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


def real(value: Any, name: str) -> float:
    """Return `value` as a finite float. PyYAML reads ``4e5`` as text, so text is fine."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return number


def whole(value: Any, name: str, minimum: int) -> int:
    """Return `value` as an int no less than `minimum`."""
    number = real(value, name)
    if not number.is_integer() or number < minimum:
        raise InputError(f"{name} must be a whole number from {minimum} up, not {value!r}.")
    return value if isinstance(value, int) else int(number)
