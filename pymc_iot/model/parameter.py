"""How a cost or a noise describes a quantity that it learns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from scipy import special

from pymc_iot.errors import InputError
from pymc_iot.model.lazy import pm, pt

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

type Dims = tuple[str, ...]
type Role = Literal["finding", "spread", "raw", "detail", "coordinate", "member"]

JUDGED = ("finding", "spread", "raw")
"""The roles that `identifiability` gives a verdict, in the order of its rows."""
HIDDEN = ("coordinate", "member")
"""The roles that exist for the sampler's sake. A member is the lower level of a hierarchy."""


@dataclass(frozen=True, eq=False)
class Parameter:
    """A quantity that a `Cost` or a `Noise` learns.

    Parameters
    ----------
    name : str
        The variable's name in the model and the posterior, and its key in ``priors=``.
    prior
        Its default prior, in any form that `build_model` takes, such as ``pm.HalfNormal.dist(1)``.
    label : str, optional
        What it is in plain words, for the report.
    dims : tuple of str, or mapping, optional
        Dims of the table, such as ``("origin",)``, or a mapping from new dims to their labels.
    link : {"identity", "log", "logit"}, optional
        The scale on which it drifts or varies by stratum. By default "log" if its prior is
        positive.
    role, owner, unit, covariates, varies, caution : optional
        These serve the costs that ship, and may change.

    Examples
    --------
    >>> import pymc as pm
    >>> iot.Parameter("toll", pm.Normal.dist(), "the cost of a toll", {"road": ["A1", "M4"]}).name
    'toll'
    """

    name: str
    prior: Any
    label: str = ""
    dims: Sequence[str] | Mapping[str, Sequence[Any]] = ()
    _: KW_ONLY
    link: str | None = None
    role: Role = "finding"
    owner: str = ""
    unit: Any = None
    """A typical size of each element, if it is not the prior's spread."""
    covariates: np.ndarray | None = None
    """For coefficients: the table that each multiplies."""
    varies: tuple[str, ...] = ("pooled", "drift")
    caution: str = ""

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.isidentifier()):
            raise InputError(f"A parameter's name must be a Python identifier, not {self.name!r}.")
        if self.link not in (None, *LINKS):
            raise InputError(f"The link of {self.name} must be 'identity', 'log' or 'logit'.")
        if isinstance(self.dims, str):
            object.__setattr__(self, "dims", (self.dims,))


@dataclass(frozen=True)
class Hierarchical:
    """A prior that makes further variables, as ``make(scope, name, dims)``."""

    make: Callable[..., Variable]


@dataclass(frozen=True, eq=False)
class Named:
    """The prior ``pm.<kind>(name, **arguments)``, which does not import PyMC until it is made."""

    kind: str
    arguments: dict[str, Any]

    def __call__(self, name: str, dims: Dims | None) -> Variable:
        return getattr(pm, self.kind)(name, dims=dims, **self.arguments)


def named(kind: str, **arguments: Any) -> Named:
    return Named(kind, arguments)


class Link(NamedTuple):
    """A map from a parameter's range to the whole line, for arrays and for variables."""

    forward: Callable[[Any], Any]
    backward: Callable[[Any], Any]


def _either(numeric: Callable[[Any], Any], symbolic: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: symbolic(x) if hasattr(x, "owner") else numeric(x)


LINKS = {
    "identity": Link(lambda x: x, lambda x: x),
    "log": Link(_either(np.log, lambda x: pt.log(x)), _either(np.exp, lambda x: pt.exp(x))),
    "logit": Link(
        _either(special.logit, lambda x: pt.log(x / (1 - x))),
        _either(special.expit, lambda x: pt.sigmoid(x)),
    ),
}


class PriorShape(NamedTuple):
    """A prior, roughly, as a normal on the scale of a link. What is fixed has a spread of zero."""

    link: str
    centre: np.ndarray
    spread: np.ndarray


def prior_shape(variable: Variable, link: str | None = None) -> PriorShape:
    from pymc_iot.backend.forward import draw_forward

    try:
        (draws,) = draw_forward([variable], 200, np.random.default_rng(0))
    except NotImplementedError:  # An improper prior.
        model = pm.modelcontext(None)
        shape = [len(model.coords[x]) for x in model.named_vars_to_dims.get(variable.name, ())]
        return PriorShape(link or "identity", np.zeros(shape), np.full(shape, 1e3))
    link = link or ("log" if (draws > 0).all() else "identity")
    with np.errstate(all="ignore"):
        low, centre, high = np.nanquantile(LINKS[link].forward(draws), [0.05, 0.5, 0.95], axis=0)
    return PriorShape(link, np.asarray(centre), np.nan_to_num((high - low) / 3.29))


def positive_or_none(value: Any, name: str) -> float | None:
    """Check an argument that fixes a parameter, or leaves it to be learned."""
    if value is None:
        return None
    if not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        raise InputError(
            f"{name} must be a positive number, or None to learn it, not {value!r}. "
            f"Give a prior with build_model(priors={{'{name}': ...}})."
        )
    return float(value)
