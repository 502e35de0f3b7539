"""How flags are declared, those that several commands share, and their values' types."""

import math
from argparse import (
    Action,
    ArgumentError,
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    Namespace,
)
from collections.abc import Callable, Sequence
from typing import Any

from qg_likelihood._support.files import expand_home
from qg_likelihood.errors import InputError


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


_PAIRS: dict[str, Any] = {"nargs": "+", "action": _ByName, "default": []}


class Adder:
    """Adds flags to a parser, or to one of its groups."""

    def __init__(self, parser: Any) -> None:
        self.argument = parser.add_argument

    def option(self, usage: str, text: str, parse: Any = None, **rest: Any) -> None:
        """A flag with a value, by its `usage` such as ``--rebin N`` and its help."""
        name, _, value = usage.partition(" ")
        self.argument(name, metavar=value or None, type=parse, help=text, **rest)

    def repeated(self, usage: str, text: str, parse: Any = None, **rest: Any) -> None:
        """An `option` that may be given several times."""
        self.option(usage, text, parse, action="append", default=[], **rest)

    def assignments(self, name: str, text: str) -> None:
        """A flag that takes pairs such as ``A=1.2``."""
        self.option(f"{name} NAME=VALUE", text, _assignment, **_PAIRS)

    def intervals(self, name: str, text: str) -> None:
        """A flag that takes pairs such as ``A=0.3:3``."""
        self.option(f"{name} NAME=LOW:HIGH", text, _interval, **_PAIRS)

    def switch(self, name: str, text: str) -> None:
        """A flag without a value."""
        self.argument(name, action="store_true", help=text)

    def output_file(self, metavar: str) -> None:
        self._output(metavar=metavar, required=True, help="Write this file.")

    def output_folder(self, default: str) -> None:
        text = "Write into this folder. The default is %(default)s."
        self._output(metavar="DIR", default=default, help=text)

    def _output(self, **rest: Any) -> None:
        self.argument("-o", "--output", type=expand_home, **rest)

    def force(self) -> None:
        self.argument(
            "-f", "--force", action="store_true", help="Replace files that exist."
        )

    def mpi(self) -> None:
        text = "Work alone, even under mpiexec."
        self.argument("--no-mpi", dest="mpi", action="store_false", help=text)

    def seed(self) -> None:
        text = "Seed the random numbers with this. The default is %(default)s."
        self.option("--seed", text, whole(0), default=0)

    def run(self) -> None:
        self.argument("run", metavar="RUN.yaml", help="This is the run's Cobaya input.")

    def run_arguments(self, folder: str) -> None:
        self.run()
        self.output_folder(folder)
        self.which_likelihood()
        self.seed()

    def which_likelihood(self) -> None:
        self.option("--likelihood NAME", "Use this likelihood, if the run has several.")


def refuse(args: Namespace, names: Sequence[str], where: str) -> None:
    """Refuse any of these flags that is given, since it has no use `where`."""
    for name in names:
        value, flag = getattr(args, name), f"--{name.replace('_', '-')}"
        if value is not None and value is not False and value != []:
            raise InputError(f"{flag} has no use {where}; leave it out.")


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


positive = number(0, strict=True)


def fraction(text: str) -> float:
    if not 0 <= _number(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a fraction from 0 to below 1")
    return float(text)


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    if not name or not math.isfinite(_number(value)):
        raise ArgumentTypeError(f"{text!r} is not NAME=NUMBER, such as A=1.2")
    return name, float(value)


def _interval(text: str) -> tuple[str, list[float]]:
    name, _, ends = text.partition("=")
    if not name or ends.count(":") != 1:
        raise ArgumentTypeError(f"{text!r} is not NAME=LOW:HIGH, such as A=0.3:3")
    return name, [number()(end) for end in ends.split(":")]
