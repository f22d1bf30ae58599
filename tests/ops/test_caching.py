"""Cached machine code follows its sources, and survives damage and company."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_iot as iot
from pymc_iot.backend import caching

PROGRAM = """
import numpy as np, pymc as pm, pymc_iot as iot
from pymc_iot.ops.shares import normalise
with pm.Model():
    pm.Normal("y", normalise(pm.Normal("x", shape=(1, 2)))[1], observed=1.0)
    print(iot.sample(draws=5, tune=20, chains=1, random_seed=1, progressbar=False, extras=False)
          .posterior["x"].sum().item())
"""


def test_an_entry_is_read_whole_or_not_at_all(tmp_path):
    path = tmp_path / "entry"
    caching.write_entry(path, b"code" * 100)
    whole = path.read_bytes()
    assert caching.read_entry(path) == b"code" * 100
    for damaged in (b"", whole[:-9], whole[:200] + b"X" + whole[201:]):
        path.write_bytes(damaged)
        assert caching.read_entry(path) is None
    caching.write_entry(path / "under a file", 1)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_company_damage_and_an_upgrade_cost_only_time(tmp_path):
    package = tmp_path / "pymc_iot"
    shutil.copytree(Path(iot.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    caches = tmp_path / "caches"
    env = os.environ | {"NUMBA_CACHE_DIR": str(caches), "PYTHONPATH": str(tmp_path)}
    env["PYTENSOR_FLAGS"] = f"base_compiledir={caches}"

    def run(processes=1):
        options = {"env": env, "cwd": tmp_path, "stdout": subprocess.PIPE}
        started = [
            subprocess.Popen([sys.executable, "-W", "error::UserWarning", "-c", PROGRAM], **options)
            for _ in range(processes)
        ]
        return {float(process.communicate()[0]) for process in started}

    assert len(expected := run(2)) == 1
    assert run() == expected
    kernel = package / "kernels/shares.py"
    source = kernel.read_text()
    # The same values, returned in another layout.
    kernel.write_text(
        source.replace("(logits.shape), log", "(logits.shape)[::1, ::-1][:, ::-1], log")
    )
    assert kernel.read_text() != source
    assert min(run()) == pytest.approx(min(expected))
    kernel.write_text(source)
    for path in filter(Path.is_file, list(caches.rglob("*"))):
        path.write_bytes(path.read_bytes()[:100])
    assert run() == expected
