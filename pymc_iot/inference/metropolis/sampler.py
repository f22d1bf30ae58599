"""Run chains of compiled Metropolis sweeps on a model's own log-density."""

import logging
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from hashlib import sha256
from typing import Any

import numpy as np

from pymc_iot.backend.graphs import split_by_input
from pymc_iot.backend.native import NativeFunction, announcing_compilation
from pymc_iot.errors import InputError
from pymc_iot.inference.checkpoint import Checkpoint, State
from pymc_iot.inference.metropolis.sweeps import FAILURES, Chain, Layout, run_sweeps
from pymc_iot.inference.run import Draws, Run, Schedule, progress_bar
from pymc_iot.inference.space import Block, Space
from pymc_iot.interrupts import guarded, hold
from pymc_iot.tables.messages import listing

logger = logging.getLogger(__name__)

FIRST_SCALE = 0.04
WARMUP_KEPT = 500
SECONDS_PER_ROUND = 0.2
WORTH_COMPILING = 500_000
"""Sweeps in all. A tape starts at once, but these short functions run faster compiled."""


def starting_scales(
    blocks: list[Block], scales: Mapping[str, float] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each block's proposal standard deviation, and whether it is to be tuned."""
    names = [block.name for block in blocks]
    if not isinstance(scales, Mapping | None):
        raise InputError(f"scales must map names to sizes, such as {{'{names[0]}': 0.04}}.")
    scales = dict(scales or {})
    for name, scale in scales.items():
        if name not in names:
            raise InputError(f"scales names {name!r}, but the blocks are {listing(names, 20)}.")
        if not isinstance(scale, int | float | np.number) or not 0 < scale < np.inf:
            raise InputError(f"scales[{name!r}] must be a positive number, not {scale!r}.")
    widths = [(b.upper - b.lower).min() if b.boxed else 1.0 for b in blocks]
    sizes = [scales.get(name, FIRST_SCALE * w) for name, w in zip(names, widths, strict=True)]
    return np.array(sizes, float), np.array([name not in scales for name in names], np.int64)


class StagedDensity:
    """The log-density as one function for each block, and one that joins what they give."""

    def __init__(self, space: Space, jacobian: bool, taped: bool) -> None:
        self.space = space
        stages, joined, outputs = split_by_input(space.inputs, space.log_density(jacobian))
        self.stages = [
            NativeFunction([block.value], stage or [block.value.sum()], [block.centre], taped=taped)
            for block, stage in zip(space.blocks, stages, strict=True)
        ]
        for k, stage in enumerate(stages):
            if not stage:  # The density ignores this block, but its function still has an output.
                joined.insert(sum(len(x) or 1 for x in stages[:k]), outputs[0].type())
        example = [x for stage in self.stages for x in stage.example]
        self.joint = NativeFunction(joined, outputs, example, taped=taped)

    def cache(self, x: np.ndarray) -> np.ndarray:
        blocks = zip(self.stages, self.space.blocks, strict=True)
        return np.concatenate([stage(x[block.cells]) for stage, block in blocks])

    def __call__(self, x: np.ndarray) -> float:
        found = self.joint(self.cache(x))
        return -np.inf if found[FAILURES] else float(found[:FAILURES].sum())

    def fingerprint(self) -> str:
        """Differs between models whose data or densities differ."""
        digest = sha256(f"{self(self.space.start(np.random.default_rng(0), self)):.9g}".encode())
        for function in (*self.stages, self.joint):
            for array in function.data:
                digest.update(array.tobytes())
        return digest.hexdigest()


class Metropolis:
    """Chains that advance together, so that they can be stopped or saved at any time."""

    def __init__(
        self,
        space: Space,
        schedule: Schedule,
        seed: np.random.SeedSequence,
        scales: Mapping[str, float] | None = None,
        temperatures: int = 1,
        jacobian: bool = True,
    ) -> None:
        self.space, self.schedule, self.temperatures = space, schedule, temperatures
        self.scales, tuned = starting_scales(space.blocks, scales)
        self.rngs = [np.random.default_rng(child) for child in seed.spawn(schedule.chains)]
        warmup_thin = max(1, -(-schedule.tune // WARMUP_KEPT))
        self.warmup_rows = -(-schedule.tune // warmup_thin)
        with announcing_compilation(schedule.progressbar):
            taped = schedule.steps * schedule.chains * temperatures < WORTH_COMPILING
            self.density = StagedDensity(space, jacobian, taped)
            stages = self.density.stages
            self.layout = Layout(
                tables=np.array([f.address for f in (*stages, self.density.joint)]),
                starts=np.array([block.cells.start for block in space.blocks] + [space.size]),
                cache_starts=np.cumsum([0] + [stage.size for stage in stages]),
                lower=np.concatenate([block.lower for block in space.blocks]),
                upper=np.concatenate([block.upper for block in space.blocks]),
                tuned=tuned,
                tune=schedule.tune,
                thin=schedule.thin,
                warmup_thin=warmup_thin,
            )
            self.chains = [self._new_chain(rng) for rng in self.rngs]
            self._advance(0, 0)

    def _new_chain(self, rng: np.random.Generator) -> Chain:
        position = np.array([self.space.start(rng, self.density) for _ in range(self.temperatures)])
        cache = np.array([self.density.cache(x) for x in position])
        blocks = len(self.scales)
        return Chain(
            position=position,
            cache=cache,
            density=np.array([self.density.joint(x)[:FAILURES] for x in cache]),
            log_scale=np.tile(np.log(self.scales), (self.temperatures, 1)),
            log_gap=np.full(self.temperatures - 1, -0.5),
            tally=np.zeros(blocks + 3),
            best=np.append(position[0], self.density(position[0])),
            clock=np.zeros(2, np.int64),
            trace=np.empty(
                (self.warmup_rows + self.schedule.draws, self.space.size + 2 * blocks + 3)
            ),
        )

    def _advance(self, k: int, until: int) -> None:
        chain, proposal = self.chains[k], np.empty(self.space.size)
        if (block := run_sweeps(self.rngs[k], self.layout, chain, until, proposal)) >= 0:
            x, cells = chain.position[0].copy(), self.space.blocks[block].cells
            x[cells] = proposal[cells]
            self.density(x)  # Raises the model's own error.
            raise RuntimeError(
                f"The model failed on a proposal for {self.space.blocks[block].name}."
            )

    @property
    def done(self) -> int:
        return min(int(chain.clock[0]) for chain in self.chains)

    def _identity(self) -> dict[str, Any]:
        return {
            "table or model": self.density.fingerprint(),
            "choice of scales": (self.scales * (1 - self.layout.tuned)).tolist(),
        }

    def _state(self) -> State:
        """All that the chains need to go on exactly, random generators included."""
        arrays: dict[str, np.ndarray] = {}
        for k, chain in enumerate(self.chains):
            filled = chain._replace(trace=chain.trace[: chain.clock[1]])
            arrays |= {f"{name}{k}": array for name, array in filled._asdict().items()}
        return {"generators": [rng.bit_generator.state for rng in self.rngs]}, arrays

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        for k, (chain, rng) in enumerate(zip(self.chains, self.rngs, strict=True)):
            rng.bit_generator.state = header["generators"][k]
            for name, array in chain._asdict().items():
                array[: len(arrays[f"{name}{k}"])] = arrays[f"{name}{k}"]
        logger.info("Resuming from sweep %d of %d.", self.done, self.schedule.steps)

    @guarded()
    def run(self, checkpoint: Checkpoint) -> Run:
        """Sweep to the end, or until interrupted."""
        if saved := checkpoint.read(self._identity):
            self._restore(*saved)
        steps, stride, count = self.schedule.steps, 10, len(self.chains)
        hold()
        with (
            guarded() as ctrl_c,
            suppress(KeyboardInterrupt),  # From a program's own handler of Ctrl-C.
            progress_bar("Sweeps", steps, self.schedule.progressbar) as show,
            ThreadPoolExecutor(self.schedule.cores) as threads,
        ):
            while self.done < steps and not ctrl_c.pressed:
                began, until = time.monotonic(), min(self.done + stride, steps)
                list(threads.map(self._advance, range(count), [until] * count))
                show(until)
                took = time.monotonic() - began
                stride = int(stride * min(4, SECONDS_PER_ROUND / (took + 1e-6))) + 1
                checkpoint.save(self._state, when_due=True)
        if self.done < steps:
            logger.warning("Interrupted after %d of %d sweeps.", self.done, steps)
        checkpoint.save(self._state)
        return self._collect()

    def _collect(self) -> Run:
        rows = min(chain.clock[1] for chain in self.chains)
        trace = np.array([chain.trace[:rows] for chain in self.chains])
        names = [block.name for block in self.space.blocks]
        columns = ["lp", *(f"accept_{name}" for name in names), "failed_solves", "swap_rate"]
        columns += [f"scale_{name}" for name in names]
        stats = dict(zip(columns, np.moveaxis(trace[..., self.space.size :], -1, 0), strict=True))
        stats["failed_solves"] = stats["failed_solves"].astype(np.int64)
        if self.temperatures == 1:
            del stats["swap_rate"]
        draws = Draws(trace[..., : self.space.size], stats)
        return Run(
            kept=draws.select(slice(None), slice(self.warmup_rows, None)),
            warmup=draws.select(slice(None), slice(self.warmup_rows)),
            failed_solves=int(stats["failed_solves"].sum()),
            attrs={"temperatures": self.temperatures, "warmup_thin": self.layout.warmup_thin},
        )
