"""A model's free variables as one vector, and its log-density in those coordinates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_iot.backend.distributions import summed
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.backend.graphs import merged
from pymc_iot.backend.kernel_op import failed_solves
from pymc_iot.errors import InputError
from pymc_iot.tables.messages import listing


@dataclass(frozen=True)
class Block:
    """One free variable. It moves between `lower` and `upper`, which are finite in a box."""

    name: str
    value: Variable
    centre: np.ndarray
    cells: slice
    lower: np.ndarray
    upper: np.ndarray

    @property
    def boxed(self) -> bool:
        return bool(np.isfinite(self.lower).all())


def _box(rv: Variable, model: pm.Model) -> list[np.ndarray] | None:
    """The variable's bounds, if it has two and they are fixed."""
    transform = model.rvs_to_transforms[rv]
    if isinstance(transform, LogOddsTransform):
        return [np.zeros(()), np.ones(())]
    if not isinstance(transform, IntervalTransform):
        return None
    bounds = transform.args_fn(*rv.owner.inputs)
    if any(bound is None for bound in bounds):
        return None
    bounds = [pt.as_tensor_variable(bound) for bound in bounds]
    if set(ancestors(bounds)) & set(model.basic_RVs):
        return None
    values = evaluate(bounds)
    return values if all(np.isfinite(x).all() for x in values) else None


def _sum(terms: Sequence[Variable]) -> Variable:
    sums = [summed(term).astype("float64") for term in terms]
    return pt.add(*sums) if len(sums) > 1 else sums[0] if sums else pt.constant(np.float64(0))


class Space:
    """The coordinates that a sampler moves in.

    With `box`, a variable with two fixed bounds keeps its own scale, as in the paper. Every other
    variable is on PyMC's unconstrained scale. With `only`, the space has just these of the model's
    random variables and potentials.
    """

    def __init__(
        self,
        model: pm.Model,
        box: bool,
        initvals: Mapping[str, Any] | None = None,
        allow_discrete: bool = False,
        only: Sequence[Variable] | None = None,
    ) -> None:
        if not model.free_RVs:
            raise InputError("The model has no free variables, so there is nothing to infer.")
        others = [x.name for x in model.value_vars if x.dtype != "float64"]
        if others and not allow_discrete:
            raise InputError(
                f"{listing(others)} must be continuous, in float64. For other variables, use "
                "pm.sample(step=iot.metropolis()), which gives them PyMC's own steps."
            )
        self.model = model
        self.free, self.observed, self.potentials = (
            [x for x in group if only is None or x in only]
            for group in (model.free_RVs, model.observed_RVs, model.potentials)
        )
        outside = set(model.basic_RVs) - {*self.free, *self.observed}
        self.deterministics = [
            x for x in model.deterministics if not outside or outside.isdisjoint(ancestors([x]))
        ]
        self.initvals = dict(initvals or {})
        if unknown := self.initvals.keys() - {rv.name for rv in model.free_RVs}:
            raise InputError(f"initvals names {listing(unknown)}, which are not free variables.")
        boxes = {rv: bounds for rv in self.free if box and (bounds := _box(rv, model))}
        own = self.free + self.observed
        self._transforms = {x: None if x in boxes else model.rvs_to_transforms[x] for x in own}
        self._values = {
            x: x.type(name=x.name) if x in boxes else model.rvs_to_values[x] for x in own
        }
        strategies = {model[name]: np.asarray(x, float) for name, x in self.initvals.items()}
        centres = make_initial_point_expression(
            free_rvs=self.free,
            rvs_to_transforms=self._transforms,
            initval_strategies=dict(model.rvs_to_initial_values) | strategies,
            return_transformed=True,
        )
        self.blocks: list[Block] = []
        self.size = 0
        rng = np.random.default_rng(0)
        for rv, centre in zip(self.free, evaluate(centres, rng=rng), strict=True):
            centre = np.array(centre, np.float64)
            ends = (np.broadcast_to(x, centre.shape) for x in boxes.get(rv, (-np.inf, np.inf)))
            cells = slice(self.size, self.size + centre.size)
            lower, upper = (np.array(x, np.float64).ravel() for x in ends)
            self.blocks.append(Block(rv.name, self._values[rv], centre, cells, lower, upper))
            self.size = cells.stop
        self.inputs = [block.value for block in self.blocks]
        self.example = [block.centre for block in self.blocks]
        self.centre = np.concatenate([block.centre.ravel() for block in self.blocks])

    def express(self, graphs: Sequence[Variable]) -> list[Variable]:
        """Expressions of the model's variables, as functions of these coordinates."""
        return replace_rvs_by_values(
            graphs, rvs_to_values=self._values, rvs_to_transforms=self._transforms
        )

    def log_terms(
        self, jacobian: bool, observed: bool = True
    ) -> tuple[list[Variable], list[Variable]]:
        """The elementwise log-densities of the free variables, and of any `observed` ones."""
        wanted = self.free + self.observed * observed
        needed = set(ancestors(wanted))  # PyMC derives the density of every variable it is given.
        terms = transformed_conditional_logp(
            rvs=wanted,
            rvs_to_values={x: value for x, value in self._values.items() if x in needed},
            rvs_to_transforms={x: way for x, way in self._transforms.items() if x in needed},
            jacobian=jacobian,
        )
        return terms[: len(self.blocks)], terms[len(self.blocks) :]

    def log_density(self, jacobian: bool = True) -> list[Variable]:
        """The log prior, the log-likelihood with any potentials, and the count of failed solves."""
        prior, likelihood = self.log_terms(jacobian)
        totals = merged([_sum(prior), _sum(likelihood + self.express(self.potentials))])
        return [*totals, failed_solves(totals)]

    def unpack(self, x: np.ndarray) -> dict[Variable, np.ndarray]:
        """The value of each input, from vectors along the last axis."""
        return {
            b.value: x[..., b.cells].reshape(x.shape[:-1] + b.centre.shape) for b in self.blocks
        }

    def start(self, rng: np.random.Generator, logp: Callable[[np.ndarray], float]) -> np.ndarray:
        """A random point near the prior's centre, spread as widely as the model can bear."""
        x, level = self.centre.copy(), logp(self.centre)
        for _ in range(1 if np.isfinite(level) else 200):
            for block in self.blocks:
                if block.name in self.initvals:
                    continue
                centre = self.centre[block.cells]
                room = np.minimum(centre - block.lower, block.upper - centre)
                step = rng.uniform(-0.8, 0.8, centre.size) * (room if block.boxed else 1.0)
                # A coefficient in small units can turn a step of 1 into an absurd model.
                for shrink in 4.0 ** -np.arange(20):
                    x[block.cells] = centre + shrink * step
                    if not np.isfinite(level) or logp(x) > level - 1000 - 3 * abs(level):
                        break
            if np.isfinite(logp(x)):
                return x
        raise InputError(
            "The model has zero probability wherever sampling tried to start: a solve fails, or "
            "the data are impossible there. See model.debug(), or give initvals."
        )
