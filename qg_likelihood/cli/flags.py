"""Flags that several commands share, and the types of their values."""

import math
from argparse import (
    Action,
    ArgumentError,
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    Namespace,
)
from collections.abc import Callable
from typing import Any

from qg_likelihood._support.files import expand_home


def refuse_repeats(parser: ArgumentParser) -> None:
    """Of a flag that is given twice, argparse would keep the last value in silence."""
    parser.register("action", None, _Store)
    parser.register("action", BooleanOptionalAction, _Switch)


def _note(action: Action, args: Namespace, value: Any, name: str = "") -> None:
    given = vars(args).setdefault("given_so_far", {})
    if given.setdefault((action.dest, name), value) != value:
        raise ArgumentError(action, f"{name or 'it'} is given twice, differently; keep one")


class _Store(Action):
    def __call__(self, _: Any, args: Namespace, value: Any, flag: Any = None) -> None:
        _note(self, args, value)
        setattr(args, self.dest, value)


class _Switch(BooleanOptionalAction):
    def __call__(self, parser: Any, args: Namespace, value: Any, flag: Any = None) -> None:
        _note(self, args, flag)
        super().__call__(parser, args, value, flag)


class _ByName(Action):
    """Collects (name, value) pairs from any number of flags."""

    def __call__(self, _: Any, args: Namespace, pairs: Any, flag: Any = None) -> None:
        for name, value in pairs:
            _note(self, args, value, name)
        setattr(args, self.dest, [*getattr(args, self.dest), *pairs])


def output_file(sub: ArgumentParser, metavar: str) -> None:
    sub.add_argument(
        "-o",
        "--output",
        type=expand_home,
        required=True,
        metavar=metavar,
        help="Write this file.",
    )


def output_folder(sub: ArgumentParser, default: str) -> None:
    sub.add_argument(
        "-o",
        "--output",
        type=expand_home,
        default=default,
        metavar="DIR",
        help="Write into this folder. The default is %(default)s.",
    )


def force(sub: ArgumentParser) -> None:
    sub.add_argument("-f", "--force", action="store_true", help="Replace files that exist.")


def mpi(sub: ArgumentParser) -> None:
    sub.add_argument(
        "--no-mpi", dest="mpi", action="store_false", help="Work alone, even under mpiexec."
    )


def seed(sub: ArgumentParser) -> None:
    sub.add_argument(
        "--seed",
        type=whole(0),
        default=0,
        help="Seed the random numbers with this. The default is %(default)s.",
    )


def run(sub: ArgumentParser) -> None:
    sub.add_argument("run", metavar="RUN.yaml", help="This is the run's Cobaya input.")


def run_arguments(sub: ArgumentParser, folder: str) -> None:
    run(sub)
    output_folder(sub, folder)
    which_likelihood(sub)
    seed(sub)


def which_likelihood(sub: ArgumentParser) -> None:
    sub.add_argument(
        "--likelihood", metavar="NAME", help="Use this likelihood, if the run has several."
    )


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def whole(minimum: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        value = int(text) if text.isdecimal() else _number(text)  # as in 4e5
        if not value >= minimum or value % 1:
            raise ArgumentTypeError(f"{text!r} is not a whole number from {minimum} up")
        return int(value)

    return parse


def number(minimum: float = -math.inf, *, strict: bool = False) -> Callable[[str], float]:
    def parse(text: str) -> float:
        value = _number(text)
        if not minimum <= value < math.inf or (strict and value == minimum):
            relation = "above" if strict else "from"
            bound = f" {relation} {minimum:g}" if minimum > -math.inf else ""
            raise ArgumentTypeError(f"{text!r} is not a finite number{bound}")
        return value

    return parse


def fraction(text: str) -> float:
    if not 0 <= _number(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a fraction from 0 to below 1")
    return float(text)


def assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    if not name or not math.isfinite(_number(value)):
        raise ArgumentTypeError(f"{text!r} is not NAME=NUMBER, such as A=1.2")
    return name, float(value)


#: The keywords of a flag that takes NAME=VALUE pairs.
ASSIGNMENTS: dict[str, Any] = {
    "nargs": "+",
    "action": _ByName,
    "type": assignment,
    "default": [],
    "metavar": "NAME=VALUE",
}


def _interval(text: str) -> tuple[str, list[float]]:
    name, _, ends = text.partition("=")
    if not name or ends.count(":") != 1:
        raise ArgumentTypeError(f"{text!r} is not NAME=LOW:HIGH, such as A=0.3:3")
    return name, [number()(end) for end in ends.split(":")]


INTERVALS: dict[str, Any] = {
    "nargs": "+",
    "action": _ByName,
    "type": _interval,
    "default": [],
    "metavar": "NAME=LOW:HIGH",
}
