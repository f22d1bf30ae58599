"""The ways to treat the margins. Each turns a cost into flows, and names p and q."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from pymc_iot.errors import InputError
from pymc_iot.model.attributes import AXES
from pymc_iot.model.costs.free import UNIT_UNIFORM
from pymc_iot.model.lazy import ops, pm, pt, pytensor
from pymc_iot.model.likelihood import MEAN, NOISE, CellLikelihood
from pymc_iot.model.noise.base import SIZE_SPREAD, Noise
from pymc_iot.model.noise.standard import LogNormal, Poisson
from pymc_iot.model.parameter import Dims, Hierarchical, Parameter, named
from pymc_iot.model.quasi import factors
from pymc_iot.model.quasi.unmatched import OWN_PRIOR
from pymc_iot.model.scope import Scope
from pymc_iot.model.singles import VARIABLES
from pymc_iot.model.solvers import Solver
from pymc_iot.model.strata import wandering
from pymc_iot.model.table import Table, data
from pymc_iot.model.transport import Transport, WithLog

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

TOTAL_SPREAD = 1.5
SINGLES_ERROR = 0.02
"""Under the default noise, the share by which a number of singles strays beyond chance."""
SIDES = (("p", "origin", -1), ("q", "destination", -2))
LABELS = {"p": "the shares sent", "q": "the shares received", "total": "the total flow"}


class Flows(NamedTuple):
    plan: WithLog
    expected: WithLog
    """The mean of the true table, in the likelihood's unit."""
    inputs: Mapping[str, Variable] = {}
    """What a quasi-likelihood needs of the margins, by name."""


def _share(scope: Scope, name: str, dim: str, value: Variable) -> Variable:
    return scope.derive(name, value, (*scope.table.strata, dim), LABELS[name])


def _flows(plan: WithLog, noise: Noise, scope: Scope) -> Flows:
    """The plan times a learned total or, if the data are shares, as they were scaled."""
    table, expected = scope.table, plan
    if not noise.on_shares:
        prior = named("LogNormal", mu=noise.log_total(table), sigma=TOTAL_SPREAD)
        total = scope.make(Parameter("total", prior, LABELS["total"], table.strata))
        expected = plan.times(pt.log(total)[..., None, None])
    elif table.has_gaps:
        seen = (plan.value * data(noise.scored(table))).sum(axis=(-2, -1), keepdims=True)
        expected = plan.times(-pt.log(seen))
    return Flows(plan, expected)


class _Gravity(NamedTuple):
    logits: Variable
    plan: Variable
    log_size: Variable
    shares: list[Variable]


def _gravity(table: Table, a: Variable, b: Variable, cost: Variable, by_products: bool) -> _Gravity:
    """The table exp(a_i + b_j - cost_ij), as shares of its sum, with that sum and its margins.

    `by_products` finds the last two as products with exp(-cost), which is faster where the
    likelihood does not need the plan itself.
    """
    from pymc_iot.ops.shares import normalise

    cost = cost + data(~table.usable) * 1e30
    logits = a[..., :, None] + b[..., None, :] - cost
    plan, log_size = normalise(logits)
    if not by_products:
        return _Gravity(logits, plan, log_size, [plan.sum(axis) for _, _, axis in SIDES])
    top_a, top_b = (pytensor.gradient.disconnected_grad(x.max(-1, keepdims=True)) for x in (a, b))
    (kernel, log_scale), rows, columns = normalise(-cost), pt.exp(a - top_a), pt.exp(b - top_b)
    sums = rows * pt.matvec(kernel, columns), columns * pt.vecmat(rows, kernel)
    size = sums[0].sum(axis=-1, keepdims=True)
    log_size = (pt.log(size) + top_a + top_b)[..., 0] + log_scale
    return _Gravity(logits, plan, log_size, [x / size for x in sums])


def _as_choices(table: Table, a: Variable, b: Variable, cost: Variable) -> Variable:
    """The cost plus Wilson's log balancing factors, so a constrained effect is a log total."""
    others = b[..., None, :] if table.constrained == "origin" else a[..., :, None]
    axis = AXES[str(table.constrained)]
    exists = table.usable | ~table.usable.any(axis, keepdims=True)
    logits = others - cost - data(~exists) * 1e30
    top = pytensor.gradient.disconnected_grad(logits.max(axis, keepdims=True))
    return cost + top + pt.log(pt.exp(logits - top).sum(axis, keepdims=True))


class Margins:
    meaning: ClassVar[str]
    learned: ClassVar[bool] = True
    solved: ClassVar[bool] = True
    """Whether the plan comes from a solve, in which staying is dear but possible."""

    def check(self, table: Table, solver: Solver) -> None:
        """Refuse what these margins do not suit."""

    def prepare(self, scope: Scope) -> None:
        """Make the variables that come before the cost's."""

    def flows(self, transport: Transport, noise: Noise, scope: Scope) -> Flows:
        raise NotImplementedError

    def observe(self, noise: Noise, values: Mapping[str, Variable], scope: Scope) -> None:
        """Add any observations besides the flows."""

    def solve_again(
        self, transport: Transport, p: Variable, q: Variable, closed: np.ndarray
    ) -> Variable:
        """The plan of a what-if."""
        return transport.solve_again(p, q, closed, self.solved)


class Uniform(Margins):
    """The paper's: p and q are uniform vectors u and v, scaled to sum to 1."""

    meaning = "each place's share is learned"

    def prepare(self, scope: Scope) -> None:
        # They come first for the paper's order of blocks: u, v, f.
        for name, (_, dim, _) in zip("uv", SIDES, strict=True):
            dims, label = (*scope.table.strata, dim), f"the raw weight of each {dim}"
            scope.make(Parameter(name, UNIT_UNIFORM, label, dims, role="raw"))

    def flows(self, transport: Transport, noise: Noise, scope: Scope) -> Flows:
        shares = []
        for raw, (name, dim, axis) in zip("uv", SIDES, strict=True):
            weights, exists = pm.modelcontext(None)[raw], scope.table.present.any(axis)
            weights = weights if exists.all() else weights * data(exists)
            shares.append(_share(scope, name, dim, weights / weights.sum(-1, keepdims=True)))
        return _flows(transport.solve(*shares), noise, scope)


class Observed(Margins):
    meaning = "each place's share is the table's own"
    learned = False

    def check(self, table: Table, solver: Solver) -> None:
        if table.has_gaps or table.sources:
            raise InputError(
                "Observed margins need one complete table: with gaps or several reports, the true "
                "row and column sums are unknown. Use margins 'free' or 'uniform'."
            )

    def flows(self, transport: Transport, noise: Noise, scope: Scope) -> Flows:
        cells = scope.table.counted / scope.table.counted.sum(axis=(-2, -1), keepdims=True)
        shares = [_share(scope, name, dim, data(cells.sum(axis))) for name, dim, axis in SIDES]
        return _flows(transport.solve(*shares), noise, scope)


class Free(Margins):
    """The plan is exp(a_i + b_j - C_ij / epsilon), normalised: its own Sinkhorn plan, unsolved."""

    meaning = "each place's size as origin and destination is learned"
    solved = False

    def check(self, table: Table, solver: Solver) -> None:
        if not solver.entropic:
            raise InputError(
                "Free margins are the potentials of an entropic plan. Use the Sinkhorn solver, "
                "or margins 'uniform' or 'observed'."
            )

    def prepare(self, scope: Scope) -> None:
        attributes = scope.table.attributes
        for parameter in attributes.parameters().values() if attributes else ():
            scope.make(parameter)

    @staticmethod
    def _effect(dim: str, spread: float, scope: Scope) -> Variable:
        label, table = f"the log size of each {dim}", scope.table
        if (attributes := table.attributes) and attributes.effect_kind(dim) == "pooled":
            return attributes.pooled_effect(scope, dim, label)
        if attributes and attributes.effect_kind(dim) == "explained":
            explained, dims = attributes.explained(table, dim), (*table.strata, dim)
            return scope.derive(f"{dim}_effect", explained, dims, label, "detail")

        def prior(scope: Scope, name: str, dims: Dims) -> Variable:
            if scope.table.drift:
                return wandering(scope, name, dims, label, 0.0, spread, zero_sum=True)
            return pm.ZeroSumNormal(name, data(spread), dims=dims)

        dims = (*scope.table.strata, dim)
        return scope.make(
            Parameter(f"{dim}_effect", Hierarchical(prior), label, dims, role="detail")
        )

    @staticmethod
    def _level(centre: Variable, scope: Scope) -> Variable:
        """The total's usual prior, sampled as an intercept.

        The total itself moves with the few largest places, and would be tied to their effects.
        """

        def prior(scope: Scope, name: str, dims: Dims) -> Variable:
            if scope.table.drift:
                what = "the log of all flows"
                return wandering(scope, name, dims, what, centre[0], TOTAL_SPREAD, zero_sum=False)
            return pm.Normal(name, centre, TOTAL_SPREAD, dims=dims or None)

        strata = scope.table.strata
        return scope.make(
            Parameter("intercept", Hierarchical(prior), "", strata, role="coordinate")
        )

    def flows(self, transport: Transport, noise: Noise, scope: Scope) -> Flows:
        from pymc_iot.backend.distributions import carried_by

        table, cost = scope.table, transport.cost
        a, b = (self._effect(dim, noise.size_spread(table), scope) for _, dim, _ in SIDES)
        # Centring keeps the cost from trading off against a and b, which would slow the sampler.
        net = transport.in_log_flow(cost.net(table))
        if table.constrained in AXES:
            net = _as_choices(table, a, b, net)
        by_products = scope.decided["quasi"] and table.suits_products
        gravity = base = _gravity(table, a, b, net, by_products)
        if cost.at_means is not None:
            base = _gravity(table, a, b, cost.at_means, by_products)
        level, base_size = None, base.log_size
        if not noise.on_shares and (table.drift or "total" not in scope.replacements):
            level = self._level(noise.log_total(table) - base_size, scope)
        if transport.offset is not None:
            baseline = None if level is None else gravity.logits + level[..., None, None]
            gravity = _gravity(table, a, b, net - transport.offset.matrix(baseline), by_products)
        for (name, dim, _), value in zip(SIDES, gravity.shares, strict=True):
            _share(scope, name, dim, value)
        log_size, base_plan = gravity.log_size, base.plan
        shares = WithLog(gravity.plan, gravity.logits - log_size[..., None, None])
        if level is not None:
            total = scope.derive("total", pt.exp(level + log_size), table.strata, LABELS["total"])
            scope.offered += [] if table.drift else ["total"]
            flows = Flows(shares, shares.times(pt.log(total)[..., None, None]))
        elif noise.on_shares:
            return _flows(shares, noise, scope)
        else:
            flows = _flows(shares, noise, scope)
        if level is None or cost.at_means is None:  # So that it follows a total that is fixed.
            level = pt.log(pm.modelcontext(None)["total"]) - base_size
        inputs = dict(zip(factors.EFFECTS, (a, b), strict=True))
        inputs |= {factors.LEVEL: level, factors.LOG_SIZE: base_size}
        inputs[factors.MEAN_TABLE] = base_plan * pt.exp(level + base_size)[..., None, None]
        inputs[factors.LOG_MEAN_TABLE] = base.logits + level[..., None, None]
        for name, effect in zip(factors.EFFECTS, (a, b), strict=True):
            if "spreads" in (prior := carried_by(effect)[1]) and table.attributes:
                inputs[factors.OWN + name] = effect - prior["mean"]
                inputs[factors.SPREADS + name] = prior["spreads"]
        walks = [x for x in scope.walks if x.variable in (a, b)]
        return flows._replace(
            inputs=inputs | {factors.STEPS + x.variable.name: x.spreads for x in walks}
        )


class Unmatched(Margins):
    """Choo and Siow's: matches are sqrt(s_i t_j) exp(-C_ij), where s and t stay unmatched.

    Any s and t are the equilibrium of some numbers available, so fitting needs no solve.
    """

    meaning = "agents may stay single, and matches are sqrt(singles x singles) x exp(-cost)"
    solved = False

    def check(self, table: Table, solver: Solver) -> None:
        if table.singles is None:
            raise InputError("These margins need the singles, as unmatched= (--unmatched).")
        if not solver.entropic:
            raise InputError("Unmatched agents need the Sinkhorn solver. Leave out the exact one.")
        if table.sources:
            raise InputError(
                "Unmatched agents need one table, counted as they were. Choose one report: "
                f"flows.sel(report={table.sources[0]!r}), or --value {table.sources[0]}."
            )

    def flows(self, transport: Transport, noise: Noise, scope: Scope) -> Flows:
        from pymc_iot.ops.shares import normalise

        table, singles, logs = scope.table, scope.table.singles, []
        assert singles is not None
        if noise.on_shares:
            raise InputError(
                "Gaussian noise scales the matches to sum to 1, which hides how many stay "
                "unmatched. Leave out noise= (--noise)."
            )
        for name, (_, dim, _), own in zip(
            VARIABLES, SIDES, singles.sides(singles.values), strict=True
        ):
            centre = np.log(own + table.resolution / 2)
            spread = np.where(np.isnan(own), np.hypot(SIZE_SPREAD, np.nanstd(centre)), SIZE_SPREAD)
            centre = np.where(np.isnan(own), np.nanmean(centre), centre)
            prior = named("LogNormal", mu=data(centre), sigma=data(spread))
            label = f"the number unmatched of each {dim}"
            logs.append(pt.log(scope.make(Parameter(name, prior, label, (*table.strata, dim)))))
        logits = (logs[0][..., :, None] + logs[1][..., None, :]) / 2
        logits += data(np.where(table.usable, 0, -1e30)) - transport.in_log_flow(
            transport.cost.matrix
        )
        plan, log_total = normalise(logits)
        for name, dim, axis in SIDES:
            _share(scope, name, dim, plan.sum(axis))
        total = scope.derive("total", pt.exp(log_total), table.strata, LABELS["total"])
        expected = WithLog(plan * total[..., None, None], logits)
        shares = WithLog(plan, logits - log_total[..., None, None])
        mark = {OWN_PRIOR: data(1.0)} if scope.replaced & set(VARIABLES) else {}
        return Flows(shares, expected, scope.inputs(VARIABLES) | mark)

    @staticmethod
    def _check_noise(noise: Noise, table: Table) -> None:
        singles, kind = table.singles, type(noise).__name__
        assert singles is not None
        if any(set(x.dims) - set(table.strata) for x in noise.parameters(table)):
            raise InputError(f"{kind} noise varies by place, so it has no value for the unmatched.")
        if noise.is_discrete(table) and noise.quasi == "never" and not isinstance(noise, Poisson):
            remedy = f"{kind} noise needs whole numbers. Leave out noise= (--noise)."
            singles.refuse(table, singles.counted % 1 > 0, remedy)
        if isinstance(noise, LogNormal) and not noise.limit(table):
            remedy = "Log-normal noise cannot give a zero. Leave out noise= (--noise)."
            singles.refuse(table, singles.values == 0, remedy)

    def observe(self, noise: Noise, values: Mapping[str, Variable], scope: Scope) -> None:
        """The variable ``unmatched``, which has the noise of the flows, if that was chosen."""
        model, table, singles = pm.modelcontext(None), scope.table, scope.table.singles
        assert singles is not None
        self._check_noise(noise, table)
        if noise.quasi != "never":
            # The default noise is mostly the cost's misfit, which the singles do not share. Left
            # that loose, they would be traded away for a closer fit to the matches.
            tight = {"alpha": SINGLES_ERROR**-2, "sigma": SINGLES_ERROR, "noise_slope": 0.0}
            values = {name: data(tight[name]) for name in values}
        mean = pt.concatenate([model[name] for name in VARIABLES], axis=-1)
        seen = data(np.flatnonzero(singles.seen), "int64")
        own = [pt.broadcast_to(x[..., 0], mean.shape) if x.ndim else x for x in values.values()]
        inputs = {MEAN: mean} | {NOISE + x: y for x, y in zip(values, own, strict=True)}
        model.add_coord("unmatched_type", singles.names(table)[singles.seen].tolist())
        CellLikelihood(noise, table).observe(
            "unmatched",
            {name: x.ravel()[seen] if x.ndim else x for name, x in inputs.items()},
            observed=singles.values[singles.seen],
            dims=("unmatched_type",),
        )

    def solve_again(
        self, transport: Transport, p: Variable, q: Variable, closed: np.ndarray
    ) -> Variable:
        """The matches, given the numbers available."""
        barred = np.where(transport.table.usable & ~closed, 0, np.inf)
        return ops.unbalanced(p, q, transport.in_log_flow(transport.cost.matrix) + data(barred))


MARGINS: dict[str, Margins] = {
    "uniform": Uniform(),
    "observed": Observed(),
    "free": Free(),
    "unmatched": Unmatched(),
}
