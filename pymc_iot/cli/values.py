"""Parsers for the values of flags. Each fails with a message that argparse prints."""

import ast
import math
import re
from argparse import Action, ArgumentError, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from pymc_iot.errors import InputError

SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}


class Once(Action):
    """Store a flag's value. By default argparse would forget all but the last of several."""

    def __call__(
        self, parser: ArgumentParser, namespace: Namespace, values: Any, option_string: Any = None
    ) -> None:
        if getattr(namespace, self.dest) is not None:
            raise ArgumentError(self, "is given twice; keep one")
        setattr(namespace, self.dest, values)


def whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.replace("_", "").isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return parse


def positive(text: str, below: float = math.inf) -> float:
    try:
        if 0 < float(text) < below:
            return float(text)
    except ValueError:
        pass
    limit = f" below {below:g}" if below < math.inf else ""
    raise ArgumentTypeError(f"{text!r} is not a positive number{limit}")


def not_negative(text: str) -> float:
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is not a number of zero or more")


def assignment(parse: Callable[[str], Any]) -> Callable[[str], tuple[str, Any]]:
    def split(text: str) -> tuple[str, Any]:
        # A label in brackets may hold an equals sign: beta[I(x == 1)]=0.
        if not (parts := re.fullmatch(r"(\w+\[.+?\]|[^=]+)=(.*)", text, re.DOTALL)):
            raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
        return parts[1], parse(parts[2])

    return split


def _distribution(kind: str, args: list[Any], kwargs: dict[str, Any], name: str, dims: Any) -> Any:
    import pymc as pm

    made = getattr(pm.distributions, kind, None)
    if not (isinstance(made, type) and issubclass(made, pm.Continuous)):
        raise InputError(f"--prior {name}: {kind} is not one of PyMC's continuous distributions.")
    try:
        return made(name, *args, dims=dims, **kwargs)
    except (TypeError, ValueError) as error:
        raise InputError(f"--prior {name}: {kind} does not take these values: {error}") from None


def prior(text: str) -> Any:
    """A number, or a PyMC distribution with numbers as parameters. No code is run."""
    try:
        call = ast.parse(text, mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            return float(text)
        args = [ast.literal_eval(x) for x in call.args]
        kwargs = {str(x.arg): ast.literal_eval(x.value) for x in call.keywords}
    except (SyntaxError, ValueError):
        raise ArgumentTypeError(f"{text!r} is not a number or like Gamma(2, 0.1)") from None
    return partial(_distribution, call.func.id, args, kwargs)
