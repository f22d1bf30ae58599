"""Run jobs in local processes or on a Dask cluster, and outlive the death of a worker."""

import gc
import os
import signal
import threading
import time
from collections.abc import Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack
from itertools import islice
from typing import Any

import psutil
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from pymc_iot.batch.job import Job, Outcome, run_job
from pymc_iot.errors import InputError

type Finished = Generator[tuple[Job, Outcome]]

ATTEMPTS = 3
KILLED = "Its worker died each time it was tried. If memory ran out, use fewer workers."
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def _follow_caller(caller: int) -> None:
    """Leave Ctrl-C to the caller, and never outlive it."""

    def watch() -> None:
        while psutil.Process().ppid() == parent and psutil.pid_exists(caller):
            time.sleep(1)
        os._exit(1)

    parent = psutil.Process().ppid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    gc.freeze()  # Otherwise each collection walks all that PyMC imported.


def run_locally(jobs: Iterable[Job], workers: int) -> Finished:
    """Each worker is a pool of its own, since one death would break a shared pool."""
    waiting = iter(jobs)
    running: dict[Future, tuple[Job, ProcessPoolExecutor, int]] = {}
    pools: list[ProcessPoolExecutor] = []

    def start(job: Job, pool: ProcessPoolExecutor | None = None, attempt: int = 1) -> None:
        if pool is None:
            pool = ProcessPoolExecutor(
                1, initializer=_follow_caller, initargs=(os.getpid(),), env=_ONE_THREAD
            )
            pools.append(pool)
        try:
            running[pool.submit(run_job, job)] = job, pool, attempt
        except BrokenProcessPool:
            start(job, None, attempt)

    try:
        for job in islice(waiting, workers):
            start(job)
        while running:
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            job, pool, attempt = running.pop(future)
            died = isinstance(future.exception(), BrokenProcessPool)
            if died and attempt < ATTEMPTS:
                start(job, None, attempt + 1)
                continue
            for following in islice(waiting, 1):
                start(following, pool)
            yield job, Outcome(error=KILLED) if died else _outcome(future)
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)


def _outcome(future: Any) -> Outcome:
    try:
        return future.result()
    except Exception as error:
        return Outcome.failure(error)


def connect(client: Any, stack: ExitStack) -> Any:
    """The Dask client itself, or a connection to an address that `stack` will close."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A cluster needs dask.distributed, which is not installed. Install this package's "
            "extra, with `pip install '.[dask]'` in its clone, or use local workers."
        ) from None
    if isinstance(client, Client):
        if client.status != "running":
            raise InputError(f"The Dask client is {client.status}. Give one that is running.")
        return client
    if not isinstance(client, str):
        raise InputError(
            f"client must be a dask.distributed.Client or a scheduler's address, not {client!r}."
        )
    try:
        return stack.enter_context(Client(client, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {client}: {error}. Check the address that "
            "`dask scheduler` printed."
        ) from None


def run_on_cluster(jobs: Iterable[Job], client: Any) -> Finished:
    """Dask itself moves a dead worker's jobs to another."""
    from distributed import KilledWorker, as_completed

    running: dict[Any, Job] = {}
    suspects: list[Job] = []
    waiting, finished = iter(jobs), as_completed(loop=client.loop)

    def start(job: Job) -> Any:
        future = client.submit(run_job, job, pure=False)
        running[future] = job
        return future

    def top_up() -> None:
        # Enough to keep a growing cluster busy, without holding every model and result at once.
        room = 4 * max(sum(client.nthreads().values()), 4) - len(running)
        finished.update([start(job) for job in islice(waiting, max(room, 0))])

    def collect(future: Any) -> Outcome:
        try:
            return future.result()
        except KilledWorker:
            return Outcome(error=KILLED)
        except Exception as error:
            return Outcome.failure(error)
        finally:
            future.release()

    try:
        top_up()
        for future in finished:
            outcome, job = collect(future), running.pop(future)
            if outcome.error == KILLED:
                suspects.append(job)
            else:
                yield job, outcome
            top_up()
        # Dask also blames the jobs that were queued behind a fatal one, so try each alone.
        for job in suspects:
            future = start(job)
            outcome = collect(future)
            yield running.pop(future), outcome
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
