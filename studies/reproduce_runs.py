"""The paper's experiments as data, and the chains that they give."""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from zlib import crc32

import networkx as nx
import xarray as xr

import pymc_iot as iot

PAPER_SWEEPS = 500_000
BURN_IN = 0.6
"""The paper discards 300,000 of its 500,000 sweeps."""
KEPT_STATES = 2500
OPENING_SWEEPS = 2000
OPENING_CHAINS = 8
EUROPE_CHAINS = 2
N_PLACES = 5
TOY_GRAPH = nx.house_graph()
"""Five nodes and twelve directed edges, like the paper's unpublished one."""


@dataclass(frozen=True)
class Run:
    """One experiment on one table."""

    problem: str
    """"graph", "Toeplitz", "general" or "Europe"."""
    truth: int = 0
    """The seed of the simulated table."""
    steps: tuple[float, float, float] = (0.02, 0.02, 0.04)
    """The proposals' standard deviations for u, v and f."""
    epsilon: float | None = None
    """Of the solver that fits the table. None is the exact solver."""
    data_epsilon: float | None = None
    """Of the solver that made the table."""
    sigma: float = 0.04
    penalty: float = 10.0


EUROPE_EXACT = Run("Europe", steps=(0.04, 0.04, 0.04))
EUROPE_SINKHORN = Run("Europe", steps=(0.04, 0.04, 0.04), epsilon=0.04)


def _solver(epsilon: float | None) -> iot.Exact | iot.Sinkhorn:
    return iot.Exact() if epsilon is None else iot.Sinkhorn(epsilon)


@dataclass
class Study:
    """Samples each run once, when it is first asked for."""

    sweeps: int = PAPER_SWEEPS
    truths: tuple[int, ...] = (1, 2, 3)
    europe: tuple[Path, Path] | None = None
    """The files of flows and of borders."""
    fits: dict[tuple[Run, int], xr.DataTree] = field(default_factory=dict)

    def cost(self, run: Run) -> iot.GraphCost | iot.ToeplitzCost | iot.GeneralCost:
        if run.problem == "Europe" and self.europe:
            return iot.GraphCost(iot.read_graph(self.europe[1]))
        return {
            "graph": iot.GraphCost(TOY_GRAPH),
            "Toeplitz": iot.ToeplitzCost(),
            "general": iot.GeneralCost(),
        }[run.problem]

    def data(self, run: Run) -> xr.Dataset:
        """The table ``flow`` and, if it is simulated, the truth behind it."""
        if run.problem == "Europe" and self.europe:
            return iot.read_flows(self.europe[0]).to_dataset(name="flow")
        # One seed gives the same parameters and noise pattern, whatever the solver and sigma.
        return iot.simulate(
            self.cost(run),
            N_PLACES,
            solver=_solver(run.data_epsilon),
            noise=iot.Gaussian(run.sigma),
            random_seed=run.truth,
        )

    def _sample(self, run: Run, sweeps: int, chains: int) -> xr.DataTree:
        if (run, sweeps) not in self.fits:
            print(f"{sweeps:,} sweeps of {run}", file=sys.stderr)
            model = iot.build_model(
                self.data(run)["flow"],
                self.cost(run),
                _solver(run.epsilon),
                iot.Gaussian(run.sigma),
                penalty=run.penalty,
            )
            thin = max(1, sweeps // KEPT_STATES)
            # Fixed steps need no tuning, so the burn-in is kept for the plots and cut later.
            self.fits[run, sweeps] = iot.sample(
                model,
                draws=sweeps // thin,
                thin=thin,
                tune=0,
                chains=chains,
                cores=1,
                scales=dict(zip("uvf", run.steps, strict=True)),
                random_seed=crc32(repr((run, sweeps)).encode()),
                progressbar=False,
                extras=False,
            )
        return self.fits[run, sweeps]

    def whole(self, run: Run) -> xr.DataTree:
        """The chains from their first sweep."""
        return self._sample(run, self.sweeps, EUROPE_CHAINS if run.problem == "Europe" else 1)

    def kept(self, run: Run) -> xr.DataTree:
        """The chains after the burn-in."""
        whole = self.whole(run)
        return whole.isel(draw=slice(int(BURN_IN * whole["posterior"].sizes["draw"]), None))

    def posterior(self, run: Run) -> xr.Dataset:
        return self.kept(run)["posterior"].to_dataset()

    def opening_misfit(self, run: Run) -> xr.DataArray:
        """The misfit at each of the first sweeps of several further chains."""
        sweeps = min(OPENING_SWEEPS, self.sweeps // 2)
        return self._sample(run, sweeps, OPENING_CHAINS)["posterior"]["misfit"]
