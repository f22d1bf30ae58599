"""A full disk, a damaged file, a limit on memory or Ctrl-C never costs the draws in silence."""

import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pymc as pm
import pytest
import xarray as xr

import pymc_iot as iot
from pymc_iot import interrupts
from pymc_iot.backend.native import announcing_compilation
from pymc_iot.cli import INTERRUPTED, each, outputs
from pymc_iot.cli.main import main
from pymc_iot.inference.checkpoint import Checkpoint
from pymc_iot.results import storage

linux = pytest.mark.skipif(not psutil.LINUX, reason="sets Linux's limits on a process")


@pytest.fixture
def idata():
    draws = np.random.default_rng(0).normal(size=(2, 500, 3))
    posterior = xr.Dataset({"x": (("chain", "draw", "k"), draws)}, {"k": list("abc")})
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={"partial": 0}), "posterior": posterior})


@pytest.fixture
def ctrl_c():
    """Press it, with the handler that a terminal's Python has."""
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    sys.setprofile(None)
    assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler


def run_python(program, folder):
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=folder, capture_output=True, text=True, timeout=300
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


@linux
def test_a_save_that_runs_out_of_room_raises_and_can_be_repeated(idata, tmp_path):
    iot.save(idata, tmp_path / "whole.nc")
    program = """
import gc, os, resource
from pymc_iot.results.storage import load, save
idata, (_, most) = load("whole.nc"), resource.getrlimit(resource.RLIMIT_FSIZE)
size = os.path.getsize("whole.nc")
for room in (50, 3000, size // 2, size - 40, size - 1, most):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, most))
    try:
        save(idata, "again.nc")
    except OSError as error:
        print(error.filename, os.listdir())
    gc.collect()
"""
    assert run_python(program, tmp_path) == ["again.nc ['whole.nc']"] * 5
    assert iot.load(tmp_path / "again.nc")["posterior"].identical(idata["posterior"])


def test_damage_anywhere_in_a_file_is_refused(idata, tmp_path):
    iot.save(idata, path := tmp_path / "posterior.nc")
    whole = path.read_bytes()
    for k in (0, 8, 28, *range(100, len(whole), len(whole) // 12)):
        flipped = whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :]
        for damaged in (whole[:k], whole[:k].ljust(len(whole), b"\0"), flipped)[: 2 + (k > 99)]:
            path.write_bytes(damaged)
            with pytest.raises(iot.InputError, match="damaged"):
                iot.load(path)


def test_a_file_that_xarray_has_added_to_is_not_damaged(idata, tmp_path):
    iot.save(idata, path := tmp_path / "posterior.nc")
    xr.Dataset({"y": 1.5}).to_netcdf(path, mode="a", group="mine", engine="h5netcdf")
    assert iot.load(path)["mine"]["y"] == 1.5


@linux
def test_a_limit_on_the_processs_memory_is_a_refusal(tmp_path):
    rows = "".join(f"P{k},P{k + 1},5\n" for k in range(9000))
    (tmp_path / "flows.csv").write_text(f"origin,destination,flow\n{rows}")
    program = """
import resource, psutil
from pymc_iot import InputError, read_flows, resources
cap = psutil.Process().memory_info().vms + 300_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
resources.check_tables(10, 10**6, "")
for work in (
    lambda: resources.check_tables(50, 10**6, ""), lambda: read_flows("flows.csv", absent="zero")
):
    try:
        work()
    except InputError as error:
        print(error)
"""
    foreseen, met = run_python(program, tmp_path)
    assert "may use 0.3 GB" in foreseen
    assert "needs more memory" in met


def normal():
    with pm.Model() as model:
        pm.Normal("x")
    return model


SHORT = {"draws": 50, "tune": 50, "chains": 2, "progressbar": False, "extras": False}


def test_ctrl_c_as_nutpie_hands_over_its_draws(ctrl_c):
    def press(frame, event, called):
        is_handover = event == "c_return" and getattr(called, "__name__", "") == "take_results"
        if is_handover and frame.f_back.f_code.co_name == "_wait":
            sys.setprofile(None)
            ctrl_c()

    expected = iot.sample(normal(), random_seed=1, **SHORT)
    sys.setprofile(press)
    found = iot.sample(normal(), random_seed=1, **SHORT)
    assert sys.getprofile() is None
    np.testing.assert_array_equal(found.posterior["x"], expected.posterior["x"])


@pytest.mark.parametrize("method", ["nuts", "metropolis"])
def test_ctrl_c_during_the_last_checkpoint(ctrl_c, monkeypatch, method):
    calls = []

    def save(self, state, when_due=False):
        calls.append(when_due)
        if any(calls) and not when_due:
            ctrl_c()

    monkeypatch.setattr(Checkpoint, "save", save)
    assert iot.sample(normal(), method=method, **SHORT).posterior["x"].shape == (2, 50)


def test_ctrl_c_waits_for_a_save(ctrl_c, idata, monkeypatch, tmp_path):
    write = storage._Unfailing.write
    monkeypatch.setattr(storage._Unfailing, "write", lambda *x: ctrl_c() or write(*x))
    with pytest.raises(KeyboardInterrupt):
        iot.save(idata, tmp_path / "posterior.nc")
    assert iot.load(tmp_path)["posterior"].identical(idata["posterior"])


def test_ctrl_c_is_held_only_once_there_is_work_to_lose(ctrl_c):
    with interrupts.guarded() as guard:
        with pytest.raises(KeyboardInterrupt):
            ctrl_c()
        with interrupts.guarded():
            interrupts.hold()
        with pytest.raises(KeyboardInterrupt), interrupts.released():
            ctrl_c()
        ctrl_c()
    assert guard.pressed


@pytest.fixture
def earlier(tmp_path):
    (folder := tmp_path / "out").mkdir()
    for name in (outputs.POSTERIOR, *outputs.DERIVED):
        (folder / name).write_text("earlier")
    return folder


def test_a_command_saves_before_it_heeds_ctrl_c(ctrl_c, idata, earlier, monkeypatch):
    monkeypatch.setattr(iot, "sample", lambda *_, **__: idata)
    monkeypatch.setattr(outputs, "annotate", lambda *_: ctrl_c())
    flows = str(iot.example_path("six_countries.csv"))
    command = ["fit", flows, "--value", "receiver", "--cost", "toeplitz", "-o", str(earlier)]
    assert main([*command, "--force"]) == INTERRUPTED
    assert [path.name for path in earlier.iterdir()] == [outputs.POSTERIOR]
    assert iot.load(earlier)["posterior"].identical(idata["posterior"])


def test_a_command_that_cannot_save_puts_the_draws_elsewhere(idata, earlier, monkeypatch):
    def save(idata, path):
        if path.parent == earlier:
            raise OSError(28, "No space left on device")
        storage.save(idata, path)

    monkeypatch.setattr(iot, "save", save)
    monkeypatch.setattr(tempfile, "tempdir", str(earlier.parent))
    with pytest.raises(iot.InputError, match="No space") as raised:
        outputs.replace_posterior(idata, earlier)
    (spare,) = earlier.parent.glob("pymc-iot-*/posterior.nc")
    assert str(spare) in str(raised.value)
    assert iot.load(spare)["posterior"].identical(idata["posterior"])
    assert [path.read_text() for path in earlier.iterdir()] == ["earlier"] * 4


@pytest.mark.parametrize(("force", "left"), [(True, []), (False, ["2010.report.html"])])
def test_many_fits_leave_no_report_of_a_posterior_that_may_be_replaced(tmp_path, force, left):
    for name in ("2010.nc", "2010.report.html", "2011.report.html"):
        Path(tmp_path, name).write_text("earlier")
    each._remove_outdated(["2010", "2011"], tmp_path, force)
    assert [path.name for path in tmp_path.glob("*.html")] == left


@pytest.mark.parametrize("instead", [None, RuntimeError("Apply node that caused the error")])
def test_ctrl_c_stops_a_compilation_that_swallows_or_wraps_it(ctrl_c, instead):
    with pytest.raises(KeyboardInterrupt), announcing_compilation(False):
        try:
            ctrl_c()
        except KeyboardInterrupt:
            if instead:
                raise instead from None
