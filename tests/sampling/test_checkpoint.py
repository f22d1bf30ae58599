"""NUTS goes on from where it was stopped."""

import signal

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_iot as iot
from pymc_iot.cli.main import main
from pymc_iot.inference import checkpoint
from pymc_iot.inference.nuts import chains

OPTIONS = {"method": "nuts", "chains": 3, "cores": 1, "progressbar": False, "extras": False}


def normal(seen=0.4):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), 0.3, observed=[0.1, 0.5, seen])
    return model


def assert_posterior(idata):
    precision = 1 + 3 / 0.3**2
    for power, expected in ((1, 0), (2, 1)):
        z = (idata.posterior.to_dataset() * precision**0.5 - precision**-0.5 / 0.3**2) ** power
        assert abs(z["x"].mean() - expected) < 4 * az.mcse(z)["x"]


def test_a_checkpoint_changes_no_draw_and_serves_only_its_own_run(tmp_path, monkeypatch):
    path, options = tmp_path / "saved.npz", OPTIONS | {"draws": 100, "tune": 100}
    first = iot.sample(normal(), checkpoint=path, **options)
    plain = iot.sample(normal(), random_seed=int(first.attrs["random_seed"]), **options)
    monkeypatch.delattr(chains.Chains, "_launch")
    again = iot.sample(normal(), checkpoint=path, **options | {"method": "auto"})
    assert first.posterior["x"].equals(plain.posterior["x"])
    assert first.posterior["x"].equals(again.posterior["x"])
    with pytest.raises(iot.InputError, match="different table or model"):
        iot.sample(normal(0.5), checkpoint=path, **options)
    with pytest.raises(iot.InputError, match="different method"):
        iot.sample(normal(), checkpoint=path, **options | {"method": "metropolis"})


def test_chains_go_on_from_any_stage(tmp_path):
    path, options = tmp_path / "saved.npz", OPTIONS | {"draws": 900, "random_seed": 1, "chains": 4}
    whole = iot.sample(normal(), checkpoint=path, **options).posterior["x"].values
    header, arrays = checkpoint._open(path)
    header["tuned"] = [1000, 1000, 300, 0]
    for name in list(arrays):
        if name.startswith(("kept.2", "kept.3", "warmup.3")):
            del arrays[name]
        elif name.startswith("kept.1"):
            arrays[name] = arrays[name][:250]
    checkpoint.Checkpoint(path, header["identity"]).save(lambda: (header, arrays))
    resumed = iot.sample(normal(), checkpoint=path, **options)
    assert (resumed.attrs["partial"], resumed.attrs["resumed"]) == (0, 1)
    np.testing.assert_array_equal(resumed.posterior["x"][0], whole[0])
    np.testing.assert_array_equal(resumed.posterior["x"][1, :250], whole[1, :250])
    assert_posterior(resumed)


def test_a_full_disk_does_not_end_the_run(tmp_path, monkeypatch, caplog):
    def refuse(*_, **__):
        raise OSError("No space left")

    monkeypatch.setattr(np, "savez", refuse)
    assert_posterior(iot.sample(normal(), checkpoint=tmp_path / "x", random_seed=1, **OPTIONS))
    assert caplog.text.count("The run goes on") == 1


@pytest.mark.slow
def test_the_command_resumes_after_being_killed(tmp_path, stopped_command):
    table, borders = (str(iot.example_path(f"six_countries{x}.csv")) for x in ("", "_borders"))
    command = ["fit", table, "--value", "receiver", "--edges", borders, "-o", str(tmp_path)]
    command += ["--draws", "3000", "--thin", "4", "--chains", "2", "--cores", "1"]
    path = tmp_path / "checkpoint.npz"
    status = stopped_command(command, signal.SIGKILL, when="len(arrays.get('kept.0.x', ())) >= 4")
    assert status == -signal.SIGKILL
    saved = checkpoint._open(path)[1]["kept.0.lp"][3::4]
    assert main([*command, "--resume"]) == 0
    idata = iot.load(tmp_path)
    assert (idata.attrs["partial"], idata.attrs["resumed"], path.exists()) == (0, 1, False)
    assert idata.posterior.sizes["draw"] == 3000
    np.testing.assert_array_equal(idata.sample_stats["lp"][0, : saved.size], saved)


def test_an_interrupt_during_warm_up_is_saved_and_carried_on(tmp_path, monkeypatch):
    def interrupt(self):
        while not self._done:
            self.state()
        raise KeyboardInterrupt

    options = OPTIONS | {
        "tune": 30_000,
        "chains": 2,
        "random_seed": 1,
        "checkpoint": tmp_path / "x",
    }
    with monkeypatch.context() as patch:
        patch.setattr(chains.Chains, "_wait", interrupt)
        assert iot.sample(normal(), **options).attrs["partial"] == 1
    assert_posterior(iot.sample(normal(), **options))
