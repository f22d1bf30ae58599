import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np
import psutil
import pymc as pm
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

import pymc_iot as iot
from pymc_iot.batch import job, many
from pymc_iot.batch.fingerprint import fingerprint
from pymc_iot.inference.nuts.sampler import differentiated
from pymc_iot.inference.space import Space

SHORT = {"method": "metropolis", "draws": 50, "tune": 50, "chains": 2, "extras": False}


@pytest.fixture(scope="module")
def normal():
    """Builds a model of a mean. It is local, so that workers need not import this file."""

    def build(level=0.0, spread=10.0, label="x", before=None):
        if before:
            before()
        with pm.Model(coords={"label": [label]}) as model:
            mean = pm.Normal("mean", 0, pm.Data("spread", spread), dims="label")
            pm.Normal("y", mean[0], 1, observed=level + np.linspace(-1, 1, 25))
        return model

    return build


@pytest.fixture
def inline(monkeypatch):
    """Run jobs in this process, for the tests that are not about workers."""
    monkeypatch.setattr(many, "run_locally", lambda jobs, _: ((x, job.run_job(x)) for x in jobs))


def fit(models, folder, **arguments):
    arguments = SHORT | {"random_seed": 1, "progressbar": False} | arguments
    return iot.sample_many(models, folder, **arguments)


def draws(path):
    return iot.load(path)["posterior"]["mean"].values


def dying(marker=None, delay=0):
    """Kills the worker that calls it: the first time if there is a marker, and else always."""

    def die():
        if marker is None or not marker.exists():
            if marker:
                marker.touch()
            time.sleep(delay)
            os.kill(os.getpid(), signal.SIGKILL)

    return die


def test_each_name_gets_its_own_posterior(inline, normal, tmp_path):
    models = {2010: normal(3.0), ("a", 1): partial(normal, -2.0)}
    fits = fit(models, tmp_path / "new", draws=2000, thin=20, tune=1000)
    assert list(fits.index) == list(models)
    assert list(fits.columns) == ["status", "path", "error"]
    assert list(fits["status"]) == ["done", "done"]
    assert fits["path"].iloc[0] == tmp_path / "new" / "2010.nc"
    precision = 25 + 1 / 100
    for path, level in zip(fits["path"], [3, -2], strict=True):
        error = (4000 * precision) ** -0.5
        assert draws(path).mean() == pytest.approx(25 * level / precision, abs=4 * error)


def test_draws_depend_on_the_seed_and_the_name_alone(inline, normal, tmp_path):
    both = fit({"a": normal, "b": normal}, tmp_path / "both")["path"]
    alone = fit({"b": normal()}, tmp_path / "alone")["path"]
    np.testing.assert_array_equal(draws(both["b"]), draws(alone["b"]))
    assert not np.array_equal(draws(both["a"]), draws(both["b"]))
    seed = int(iot.load(both["b"]).attrs["random_seed"])
    again = iot.sample(normal(), random_seed=seed, progressbar=False, **SHORT)
    np.testing.assert_array_equal(draws(both["b"]), again["posterior"]["mean"])


@pytest.mark.parametrize("same", [{}, {"random_seed": None}, {"cores": 2, "temperatures": 1}])
def test_a_rerun_skips_what_is_done(inline, normal, tmp_path, same):
    path = fit({"a": normal}, tmp_path).loc["a", "path"]
    saved = path.read_bytes()
    fits = fit({"a": normal(), "b": normal}, tmp_path, **same)
    assert list(fits["status"]) == ["skipped", "done"]
    assert fits.loc["a", "path"] == path
    assert path.read_bytes() == saved


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        ({"level": 1e-12}, {}),
        ({"spread": 5.0}, {}),
        ({"label": "z"}, {}),
        ({}, {"draws": 51}),
        ({}, {"random_seed": 2}),
        ({}, {"initvals": {"mean": np.ones(1)}}),
    ],
)
def test_other_data_or_settings_are_fitted_again(
    inline, normal, tmp_path, caplog, model, arguments
):
    fit({"a": normal}, tmp_path)
    assert fit({"a": partial(normal, **model)}, tmp_path, **arguments).loc["a", "status"] == "done"
    assert "a: replacing" in caplog.text


def test_a_function_that_reads_a_changed_file_is_fitted_again(inline, normal, tmp_path):
    level = tmp_path / "level.txt"
    models = {"a": lambda: normal(float(level.read_text()))}
    for text, status in [("1", "done"), ("1", "skipped"), ("2", "done")]:
        level.write_text(text)
        assert fit(models, tmp_path).loc["a", "status"] == status


def test_a_custom_density_is_part_of_the_fingerprint():
    def mark(power):
        with pm.Model() as model:
            x = pm.Normal("x")
            pm.CustomDist("y", x, logp=lambda y, x: -(abs(y - x) ** power), observed=[3.0])
        return fingerprint(model, {})

    assert mark(1) == mark(1) != mark(2)


def test_every_choice_of_a_transport_model_is_part_of_the_fingerprint(six_flows, six_borders):
    one_report = six_flows.sel(report="receiver")

    def mark(flows=one_report, cost=None, **options):
        return fingerprint(
            iot.build_model(flows, cost or iot.GraphCost(six_borders), **options), {}
        )

    marks = [
        mark(),
        mark(one_report + 1),
        mark(cost=iot.GraphCost(six_borders, decay="log")),
        mark(priors={"alpha": pm.Gamma.dist(2, 1)}),
        mark(priors={"alpha": pm.Gamma.dist(1, 2)}),
    ]
    assert len(set(marks)) == len(marks)
    assert mark() == marks[0]


def test_later_fits_of_a_kind_reuse_the_compiled_gradient(normal):
    first, second = (differentiated(Space(normal(x), box=False), jacobian=True) for x in (1.0, 2.0))
    assert first._function is second._function
    assert [x(np.zeros(1))[-1] for x in (first, second)] == pytest.approx([25, 50])


def test_a_damaged_result_is_replaced_and_a_strangers_is_kept(inline, normal, tmp_path):
    path = fit({"a": normal}, tmp_path).loc["a", "path"]
    path.write_bytes(path.read_bytes()[:2000])
    iot.save(iot.sample(normal(), progressbar=False, **SHORT), tmp_path / "b.nc")
    saved = (tmp_path / "b.nc").read_bytes()
    fits = fit({"a": normal, "b": normal}, tmp_path)
    assert list(fits["status"]) == ["done", "failed"]
    assert "not from sample_many" in fits.loc["b", "error"]
    assert (tmp_path / "b.nc").read_bytes() == saved


def test_failures_are_reported_and_do_not_stop_the_rest(inline, normal, tmp_path):
    lock = threading.Lock()
    (tmp_path / "blocked.nc").mkdir()
    models = {"raises": lambda: 1 / 0, "exits": sys.exit, "nothing": lambda: None}
    models |= {"unpicklable": lambda: lock, "blocked": normal, "good": normal}
    fits = fit(models, tmp_path)
    assert list(fits["status"]) == ["failed"] * 5 + ["done"]
    causes = ["ZeroDivisionError", "SystemExit", "return a PyMC model", "pickle", "is a folder"]
    assert all(cause in error for cause, error in zip(causes, fits["error"], strict=False))
    assert list(fits["path"]) == [None] * 5 + [tmp_path / "good.nc"]
    assert sorted(x.name for x in tmp_path.iterdir()) == ["blocked.nc", "good.nc"]


def test_an_interrupted_fit_is_not_saved_as_done(inline, normal, tmp_path, monkeypatch):
    def interrupted(*arguments, **settings):
        idata = iot.sample(*arguments, **settings)
        idata.attrs["partial"] = 1
        return idata

    monkeypatch.setattr(job, "sample", interrupted)
    assert fit({"a": normal}, tmp_path).loc["a", "status"] == "failed"
    assert not list(tmp_path.iterdir())


def test_a_fits_warnings_are_logged_under_its_name(inline, normal, tmp_path, caplog):
    warn = partial(warnings.warn, "Mind the gap.", iot.FitWarning)
    fit({"a": partial(normal, before=warn)}, tmp_path, extras=True)
    assert "a: Mind the gap." in caplog.text
    assert "a: There are too few independent draws" in caplog.text


@given(st.sets(st.text() | st.sampled_from(["DE", "de", "a/b", "a_b", "..", "con", "x" * 300])))
def test_names_become_safe_and_distinct_files(names):
    stems = [many.file_stem(name) for name in names]
    assert len({stem.lower() for stem in stems}) == len(names)
    assert all(re.fullmatch(r"(?!-|con$)[\w+-]{1,100}", stem, re.ASCII) for stem in stems)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"models": {}}, "one or more names"),
        ({"models": [print]}, "one or more names"),
        ({"models": {"a": 3}}, r"models\['a'\]"),
        ({"models": {1: print, "1": print}}, "Two models are named"),
        ({"workers": 0}, "workers must be"),
        ({"workers": 1, "client": object()}, "not both"),
        ({"client": 3}, "client must be"),
        ({"drawz": 1}, "does not take drawz"),
        ({"checkpoint": "file"}, "does not take checkpoint"),
        ({"draws": 0}, "draws must be"),
        ({"random_seed": -1}, "random_seed must be"),
        ({"folder": Path(__file__)}, "Cannot write"),
    ],
)
def test_bad_arguments_are_refused_at_once(tmp_path, arguments, message):
    with pytest.raises(iot.InputError, match=message):
        fit(**{"models": {"a": print}, "folder": tmp_path} | arguments)


def test_a_missing_dask_is_explained(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(iot.InputError, match=r"not installed.*\[dask\]"):
        fit({"a": print}, tmp_path, client=object())


def test_a_scheduler_that_does_not_answer_is_explained(tmp_path):
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(iot.InputError, match="Cannot reach a Dask scheduler"):
            fit({"a": print}, tmp_path, client=f"tcp://127.0.0.1:{silent.getsockname()[1]}")


@pytest.fixture(scope="module")
def expected(normal, tmp_path_factory):
    """The draws of a fit named "a", from a local worker."""
    return draws(fit({"a": normal}, tmp_path_factory.mktemp("one"), workers=1).loc["a", "path"])


@pytest.mark.slow
def test_killed_local_workers_lose_nothing(normal, expected, tmp_path):
    models = {"fatal": dying(), "a": partial(normal, before=dying(tmp_path / "died")), "b": normal}
    fits = fit(models, tmp_path, workers=2)
    assert list(fits["status"]) == ["failed", "done", "done"]
    assert "worker died" in fits.loc["fatal", "error"]
    assert (tmp_path / "died").exists()
    np.testing.assert_array_equal(draws(fits.loc["a", "path"]), expected)


UNGUARDED_SCRIPT = """
import os, pathlib, time
import pymc as pm
import pymc_iot as iot

def quick():
    with pm.Model() as model:
        pm.Normal("x")
    return model

def endless():
    pathlib.Path("worker.tmp").write_text(str(os.getpid()))
    os.rename("worker.tmp", "worker")
    time.sleep(600)

models = {"quick": quick, "endless": endless}
iot.sample_many(models, "fits", workers=1, method="metropolis", draws=10, extras=False)
"""


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_script_keeps_its_results_and_leaves_no_worker(tmp_path, stop):
    def gone():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    # A test run in the background would otherwise hand down an ignored Ctrl-C.
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    (tmp_path / "script.py").write_text(listen + UNGUARDED_SCRIPT)
    saved = tmp_path / "fits" / "quick.nc"
    with subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path) as script:
        try:
            wait_for(lambda: script.poll() or ((tmp_path / "worker").exists() and saved.exists()))
            worker = psutil.Process(int((tmp_path / "worker").read_text()))
            script.send_signal(stop)
            assert script.wait(60) != 0
        finally:
            script.kill()
    wait_for(gone)
    assert list(saved.parent.iterdir()) == [saved]
    assert iot.load(saved)["posterior"].sizes["draw"] == 10


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    options["local_directory"] = str(tmp_path_factory.mktemp("dask"))
    # Otherwise a worker that is down 15 s after an earlier death is closed for good.
    patient = {"distributed.deploy.lost-worker-timeout": "1h"}
    with (
        dask.config.set(patient | {"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(n_workers=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_cluster_gives_the_same_draws_and_needs_no_shared_folder(
    client, normal, expected, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)  # The worker's own directory stays where it was.
    models = {"bad": lambda: 1 / 0, "a": normal()} | dict.fromkeys(range(18), normal)
    fits = fit(models, "fits", client=client)
    assert list(fits["status"]) == ["failed"] + ["done"] * 19
    np.testing.assert_array_equal(draws(tmp_path / "fits" / "a.nc"), expected)
    again = fit({"a": normal}, "fits", client=client.scheduler.address)
    assert again.loc["a", "status"] == "skipped"


@pytest.mark.slow
def test_killed_cluster_workers_lose_nothing(client, normal, expected, tmp_path):
    # Dask does not replace a worker that dies before its nanny has seen it start.
    always, once = dying(delay=3), dying(tmp_path / "died", delay=3)
    models = {"fatal": always, "a": partial(normal, before=once), "b": normal}
    fits = fit(models, tmp_path, client=client)
    assert list(fits["status"]) == ["failed", "done", "done"]
    assert "worker died" in fits.loc["fatal", "error"]
    np.testing.assert_array_equal(draws(fits.loc["a", "path"]), expected)


def test_a_custom_density_reaches_a_worker(tmp_path):
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("x"), logp=lambda y, x: -50 * (y - x) ** 2, observed=[3.0])
    options = {"draws": 100, "tune": 100, "chains": 1, "random_seed": 1, "progressbar": False}
    fits = iot.sample_many({"own": model}, tmp_path, workers=1, extras=False, **options)
    assert fits.loc["own", "error"] is None
    assert iot.load(fits.loc["own", "path"]).posterior["x"].mean() == pytest.approx(3, abs=0.1)
