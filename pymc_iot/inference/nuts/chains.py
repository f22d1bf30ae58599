"""NUTS chains that can be stopped, saved and carried on.

nutpie's state cannot be saved, but its draws can. A chain that was cut short keeps them, and goes
on from its last point after tuning again.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_iot.backend.nutpie_bridge import Rows, Start, Target, rows_by_chain
from pymc_iot.inference.checkpoint import Checkpoint, State
from pymc_iot.inference.run import Draws, Schedule, progress_bar
from pymc_iot.interrupts import guarded, hold

logger = logging.getLogger(__name__)

LEAST_RETUNING = 400


def _length(rows: Rows) -> int:
    return len(rows.get("x", ()))


@dataclass(frozen=True)
class _Chain:
    kept: Rows = field(default_factory=dict)
    warmup: Rows = field(default_factory=dict)
    """Of the latest tuning only."""
    tuned: int = 0

    def extended(self, warmup: Rows, kept: Rows, tune: int, left: int) -> "_Chain":
        """With the draws of a further run, which had `left` of the `tune` steps to make."""
        if not _length(warmup):
            return self
        if _length(self.kept):
            kept = {name: np.concatenate([self.kept[name], x]) for name, x in kept.items()}
        return _Chain(kept, warmup, max(self.tuned, tune - left + _length(warmup)))


def _rectangle(chains: list[Rows]) -> Draws:
    """The most draws that form a rectangle; chains differ in length after an interrupt."""
    lengths = np.array([_length(rows) for rows in chains])
    if not (length := max(lengths, key=lambda n: n * (lengths >= n).sum())):
        return Draws(np.empty((0, 0, 0)), {})
    chains = [rows for rows in chains if _length(rows) >= length]
    stats = {name: np.array([rows[name][:length] for rows in chains]) for name in chains[0]}
    return Draws(stats.pop("x"), stats)


class Chains:
    """All the chains of one run. `options` are those of `nutpie.sample`."""

    def __init__(self, target: Target, schedule: Schedule, start: Start, **options: Any) -> None:
        self.target, self.schedule, self.start, self.options = target, schedule, start, options
        self.wanted = schedule.draws * schedule.thin
        self.chains = [_Chain() for _ in range(schedule.chains)]
        self._running: list[tuple[Any, dict[int, _Chain], int]] = []
        """Each of nutpie's samplers, the chains that it carries on, and its tuning steps."""

    def restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        for k, tuned in enumerate(header["tuned"]):
            kept, warmup = (
                {name.removeprefix(x): v for name, v in arrays.items() if name.startswith(x)}
                for x in (f"kept.{k}.", f"warmup.{k}.")
            )
            self.chains[k] = _Chain(kept, warmup, tuned)
        logger.info("Resuming from step %d of %d.", self._done, self._total)

    def state(self) -> State:
        for leg in self._running:
            self._absorb(leg[0].inspect(), *leg[1:])
        arrays: dict[str, np.ndarray] = {}
        for k, chain in enumerate(self.chains):
            arrays |= {f"kept.{k}.{name}": x for name, x in chain.kept.items()}
            arrays |= {f"warmup.{k}.{name}": x[-1:] for name, x in chain.warmup.items()}
        return {"tuned": [chain.tuned for chain in self.chains]}, arrays

    @property
    def _done(self) -> int:
        return sum(chain.tuned + _length(chain.kept) for chain in self.chains)

    @property
    def _total(self) -> int:
        return self.schedule.steps * self.schedule.chains

    def _absorb(self, trace: Any, earlier: dict[int, _Chain], tune: int) -> None:
        for k, (warmup, rows) in zip(earlier, rows_by_chain(trace, self.target.size), strict=False):
            self.chains[k] = earlier[k].extended(warmup, rows, self.schedule.tune, tune)

    def _launch(self, which: list[int], seed: int, progressbar: bool) -> None:
        """Start chains that have come equally far."""
        chain, tune, start = self.chains[which[0]], self.schedule.tune, self.start
        if chain.tuned:
            tune = max(tune - chain.tuned, tune // 2, min(tune, LEAST_RETUNING))
            last = (chain.kept if _length(chain.kept) else chain.warmup)["x"][-1]
            start = lambda _: last  # noqa: E731
        sampler = self.target.launch(
            start,
            draws=self.wanted - _length(chain.kept),
            tune=tune,
            chains=len(which),
            cores=min(len(which), self.schedule.cores),
            seed=seed,
            progress_bar=progressbar,
            **self.options,
        )
        self._running.append((sampler, {k: self.chains[k] for k in which}, tune))

    def _wait(self) -> None:
        for leg in list(self._running):
            try:
                trace = leg[0].wait(timeout=0.2)
            except TimeoutError:
                continue
            self._absorb(trace, *leg[1:])
            self._running.remove(leg)

    @guarded()
    def run(self, seed: int, checkpoint: Checkpoint, state: Callable[[], State]) -> None:
        """Sample to the end, or until interrupted, saving `state` on the way."""
        schedule, resumed = self.schedule, self._done
        waiting = [[k] for k, x in enumerate(self.chains) if _length(x.kept) < self.wanted]
        seeds = np.random.default_rng([seed, resumed]).integers(2**31, size=len(waiting)).tolist()
        if not resumed:
            waiting, seeds = [list(range(schedule.chains))], [seed]
        shown = schedule.progressbar and resumed > 0
        checkpoint.save(state)
        # nutpie hands its draws over only once, so Ctrl-C must wait for the top of the loop.
        hold()
        with (
            guarded() as ctrl_c,
            self.target.own_errors(),
            progress_bar("Steps", self._total, shown) as show,
        ):
            try:
                with suppress(KeyboardInterrupt):  # From a program's own handler of Ctrl-C.
                    while (waiting or self._running) and not ctrl_c.pressed:
                        while waiting and len(self._running) < schedule.cores:
                            own_bar = schedule.progressbar and not shown
                            self._launch(waiting.pop(), seeds.pop(), own_bar)
                        self._wait()
                        checkpoint.save(state, when_due=True)
                        show(self._done)
                while self._running:
                    sampler, earlier, tune = self._running.pop()
                    self._absorb(sampler.abort(), earlier, tune)
            finally:
                while self._running:
                    with suppress(Exception):
                        self._running.pop()[0].cancel()
        checkpoint.save(state)

    def start_again(self, k: int, point: np.ndarray) -> None:
        """Forget one chain, so that the next `run` draws it afresh from this point."""
        self.chains[k], self.start = _Chain(), lambda _: point

    def collect(self) -> tuple[Draws, Draws]:
        """The kept draws, thinned, and the warm-up."""
        draws, thin = _rectangle([chain.kept for chain in self.chains]), self.schedule.thin
        kept = draws.select(slice(None), slice(thin - 1, None, thin))
        if thin > 1 and kept.positions.size:
            # A divergence between kept draws still counts.
            chains, length = kept.positions.shape[:2]
            diverging = draws.stats["diverging"][:, : length * thin]
            kept.stats["diverging"] = diverging.reshape(chains, length, thin).any(axis=-1)
        return kept, _rectangle([chain.warmup for chain in self.chains])
