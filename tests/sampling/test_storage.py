from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import pymc_iot as iot

SAVED = sorted((Path(__file__).parent / "saved").glob("*.nc"))
OF_FLOWS = [path for path in SAVED if "couples" not in path.stem]


def test_a_result_comes_back_whole_and_holds_no_pickle(demo_fit, tmp_path):
    iot.save(demo_fit, tmp_path / "posterior.nc")
    assert iot.load(tmp_path).identical(demo_fit)
    with xr.open_datatree(tmp_path / "posterior.nc") as opened:
        np.testing.assert_array_equal(iot.plan(opened, 8), iot.plan(demo_fit, 8))
    with h5py.File(tmp_path / "posterior.nc") as file:
        arrays = [x for group in file.values() for x in group.values()]
        assert all(x.dtype.kind in "fiub" or h5py.check_string_dtype(x.dtype) for x in arrays)


@pytest.mark.parametrize("path", OF_FLOWS, ids=lambda path: path.stem)
def test_files_of_every_released_format_still_mean_the_same(path):
    """Each file holds the plan, costs and flows that the release which wrote it computed."""
    idata = iot.load(path)
    np.testing.assert_allclose(iot.plan(idata), idata["expected"]["plan"], atol=1e-9)
    np.testing.assert_allclose(iot.cost_matrix(idata), idata["expected"]["cost"], atol=1e-9)
    assert iot.identifiability(idata)["contraction"].notna().any()
    np.testing.assert_allclose(iot.predict(idata), idata["expected"]["flows"], rtol=1e-7, atol=1e-4)


@pytest.mark.filterwarnings("ignore::pymc_iot.errors.FitWarning")  # The files hold few draws.
@pytest.mark.parametrize(
    ("name", "what_if"),
    [
        ("v1-amounts", {"covariates": {"x": {("A", "B"): 2}}}),
        ("v1-graph", {"scale_borders": {("DE", "PL"): 2}}),
        ("v2-sum", {"scale_borders": {("A", "B"): 2}, "covariates": {"x": {("A", "C"): 2}}}),
        ("v2-drift", {"covariates": {"x": {("A", "B"): 2}}}),
    ],
)
def test_a_what_if_on_a_released_file_has_the_answer_that_it_had(name, what_if):
    idata = iot.load(SAVED[0].with_stem(name))
    expected = idata["expected"]
    assert abs(expected["what_if"] - expected["flows"]).max() > 0.1
    np.testing.assert_allclose(
        iot.predict(idata, **what_if), expected["what_if"], rtol=1e-6, atol=1e-4
    )


@pytest.mark.filterwarnings("ignore::pymc_iot.errors.FitWarning")
@pytest.mark.parametrize("name", ["default", "fixed", "laplace", "pairs", "singles", "reports"])
def test_a_dearer_pair_in_a_released_file_has_the_answer_that_it_had(name):
    idata = iot.load(SAVED[0].with_stem(f"v2-{name}"))
    found = iot.predict(idata, scale_pairs={("A", "B"): 2})
    np.testing.assert_allclose(found, idata["expected"]["what_if"], rtol=1e-6, atol=1e-4)


def test_a_released_fit_of_couples_is_still_analysed():
    idata = iot.load(SAVED[0].with_stem("v2-couples"))
    strengths = np.linalg.svd(idata.posterior["affinity"].values, compute_uv=False)
    np.testing.assert_allclose(iot.attraction(idata)["strength"], strengths)


def test_a_released_quasi_likelihood_is_not_scored_by_its_stored_cells(monkeypatch):
    monkeypatch.setattr("pymc_iot.analysis.comparison.FEWEST_DRAWS", 1)
    monkeypatch.setattr("pymc_iot.analysis.comparison.explain_pareto", lambda _: None)
    idata = iot.load(SAVED[0].with_stem("v2-default"))
    idata["posterior"] = xr.concat([idata.posterior.to_dataset()] * 5, "draw").assign_coords(
        draw=range(60)
    )
    assert iot.loo(idata).p < 6  # The stored cells give more than the 40 cells themselves.


def test_every_format_version_has_a_file(paper_fit):
    versions = {iot.load(path).attrs["format_version"] for path in SAVED}
    assert versions == set(range(1, paper_fit.attrs["format_version"] + 1))


def test_newer_and_damaged_files_are_refused(paper_fit, tmp_path):
    newer, path = paper_fit.copy(), tmp_path / "posterior.nc"
    newer.attrs["format_version"] = 99
    iot.save(newer, path)
    for use in (lambda: iot.load(path), lambda: iot.plan(newer)):
        with pytest.raises(iot.InputError, match=r"version 99.*Upgrade"):
            use()
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(iot.InputError, match="damaged"):
        iot.load(path)


def test_a_failed_write_leaves_the_earlier_file(paper_fit, tmp_path):
    path, broken = tmp_path / "posterior.nc", paper_fit.copy()
    path.write_text("earlier")
    broken["prior"].attrs["unwritable"] = object()
    with pytest.raises(TypeError):
        iot.save(broken, path)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["earlier"]
