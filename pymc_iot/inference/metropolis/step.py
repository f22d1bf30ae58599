"""The paper's sampler as a PyMC step method."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from pytensor.graph.replace import clone_replace
from scipy.special import expit, logit

from pymc_iot.inference.metropolis.sampler import starting_scales
from pymc_iot.inference.metropolis.sweeps import learning_rate, target_acceptance
from pymc_iot.inference.space import Block, Space

type Point = dict[str, np.ndarray]


class _Density:
    """The log-density in the box, at PyMC's points. It remembers where the chain stands."""

    def __init__(self, space: Space) -> None:
        model = space.model
        boxed = [block for block in space.blocks if block.boxed]
        natural = model.replace_rvs_by_values([model[block.name] for block in boxed])
        prior, likelihood, failures = clone_replace(
            space.log_density(), {b.value: x for b, x in zip(boxed, natural, strict=True)}
        )
        self.names = [x.name for x in model.value_vars]
        self.function = pm.compile(
            model.value_vars, [prior + likelihood, failures], on_unused_input="ignore"
        )
        self.remembered = (b"", np.nan)

    def __call__(self, point: Point) -> tuple[float, int]:
        logp, failures = self.function(*(point[name] for name in self.names))
        return -np.inf if failures or np.isnan(logp) else float(logp), int(failures)

    def _key(self, point: Point) -> bytes:
        return b"".join(np.asarray(point[name]).tobytes() for name in self.names)

    def remember(self, point: Point, logp: float) -> None:
        self.remembered = (self._key(point), logp)

    def current(self, point: Point) -> float:
        if self._key(point) != self.remembered[0]:
            self.remember(point, self(point)[0])
        return self.remembered[1]


@dataclass_state
class BlockMetropolisState(StepMethodState):
    log_scale: float
    sweeps: int
    tune: bool


class BlockMetropolis(BlockedStep):
    """A Gaussian random walk that moves all of one variable at once."""

    name = "block_metropolis"
    _state_class = BlockMetropolisState

    def __init__(
        self, vars: Any, *, block: Block, density: _Density, scale: float, tuned: bool, **_: Any
    ) -> None:
        self.vars, self.var_names = vars, [vars[0].name]
        self.block, self.density = block, density
        self.first_scale, self.tuned = scale, tuned
        kinds = {"accept": np.float64, "scale": np.float64, "failed_solves": np.int64}
        self.stats_dtypes = [{f"{stat}_{block.name}": kind for stat, kind in kinds.items()}]
        self.stats_dtypes_shapes: dict[str, Any] = {
            name: (x, []) for name, x in self.stats_dtypes[0].items()
        }
        self.setup_chain(None, tune=1, draws=0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self.log_scale, self.sweeps, self.tune = float(np.log(self.first_scale)), 0, tune > 0

    def _propose(self, value: np.ndarray, scale: float) -> np.ndarray | None:
        step = scale * self.rng.standard_normal(value.shape)
        if not self.block.boxed:
            return np.asarray(value + step)
        share = expit(value) + step / (self.block.upper - self.block.lower).reshape(value.shape)
        return np.asarray(logit(share)) if ((share > 0) & (share < 1)).all() else None

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        name, scale = self.var_names[0], float(np.exp(self.log_scale))
        accepted, failures = False, 0
        if (value := self._propose(np.asarray(point[name]), scale)) is not None:
            proposal = point | {name: value}
            logp, failures = self.density(proposal)
            threshold = self.density.current(point) - self.rng.standard_exponential()
            if accepted := threshold < logp < np.inf:
                point = proposal
                self.density.remember(point, logp)
        if self.tune and self.tuned:
            target = target_acceptance.py_func(self.block.centre.size)
            self.log_scale += learning_rate.py_func(self.sweeps) * (accepted - target)
        self.sweeps += 1
        stats = zip(self.stats_dtypes[0], (float(accepted), scale, failures), strict=True)
        return point, [dict(stats)]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Never volunteer: `pm.sample` keeps its own defaults."""
        return Competence.INCOMPATIBLE

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda stats: {},)


def metropolis(
    model: pm.Model | None = None, scales: Mapping[str, float] | None = None
) -> CompoundStep:
    """The paper's sampler, as a step for `pymc.sample`.

    Each sweep proposes a Gaussian move of all of u, then v, then f; likewise for any other
    continuous variable. A variable with fixed bounds moves on its own scale, and a move out of
    its box is rejected. `sample` runs the same chain compiled, many times faster.

    Parameters
    ----------
    model : pymc.Model, optional
        By default the model of the enclosing ``with`` block.
    scales : mapping, optional
        Fixed proposal standard deviations, by variable. The rest are tuned during warm-up.

    Returns
    -------
    pymc.step_methods.CompoundStep
        It records ``accept_u``, ``scale_u`` and ``failed_solves_u``, and so on for each block.

    Examples
    --------
    >>> import pymc as pm
    >>> one_report = flows.sel(report="receiver")
    >>> paper = iot.build_model(one_report, iot.GraphCost(borders), iot.Exact(), iot.Gaussian(0.04))
    >>> with paper:
    ...     step = iot.metropolis()
    ...     short = pm.sample(50, tune=50, step=step, chains=1, random_seed=1, progressbar=False)
    >>> "accept_f" in short["sample_stats"]
    True
    """
    model = pm.modelcontext(model)
    space = Space(model, box=True, allow_discrete=True)
    blocks = [block for block in space.blocks if block.value.dtype == "float64"]
    sizes, tuned = starting_scales(blocks, scales)
    density = _Density(space)
    return CompoundStep(
        [
            BlockMetropolis(
                [model.rvs_to_values[model[block.name]]],
                model=model,
                block=block,
                density=density,
                scale=size,
                tuned=bool(tune),
            )
            for block, size, tune in zip(blocks, sizes, tuned, strict=True)
        ]
    )
