"""The leading dimensions of attraction: an affinity matrix's singular values and vectors."""

import numpy as np
import xarray as xr
from scipy import stats

from pymc_iot.errors import InputError
from pymc_iot.formats import SAMPLE_DIMS
from pymc_iot.matching.build import is_matching_fit
from pymc_iot.matching.priors import DIMS


def _rank_tests(mode: np.ndarray, information: np.ndarray) -> np.ndarray:
    """For each dimension, Kleibergen and Paap's p-value for "the earlier ones are enough"."""
    left, _, right = np.linalg.svd(mode)
    covariance = np.linalg.inv(information + 1e-6 * np.eye(mode.size))
    chances = []
    for k in range(min(mode.shape)):
        rest = np.kron(left[:, k:].T, right[k:])
        gap = rest @ mode.ravel()
        chances.append(
            stats.chi2.sf(gap @ np.linalg.solve(rest @ covariance @ rest.T, gap), len(gap))
        )
    return np.maximum.accumulate(chances)


def attraction(idata: xr.DataTree) -> xr.Dataset:
    """Split each draw of the affinity into pairs of indices, one for each side, that attract.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_matching`.

    Returns
    -------
    xarray.Dataset
        By ``dimension``, strongest first: draws of its ``strength`` (a singular value), its
        ``share`` of all the strengths, and the traits' ``left_loading`` and ``right_loading``.
        Noise alone gives every dimension some strength, so read only those with a small
        ``p_value``, which tests whether the earlier dimensions are enough, whatever the prior.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> men = pd.DataFrame(rng.normal(size=(300, 2)), columns=["education", "height"])
    >>> women = men * [1, 0] + rng.normal(size=(300, 2))  # Only education sorts them.
    >>> fit = iot.sample(iot.build_matching(men, women), 200, 200, random_seed=1, progressbar=False)
    >>> (iot.attraction(fit)["p_value"] < 0.05).values.tolist()
    [True, False]
    """
    if not is_matching_fit(idata) or "affinity" not in idata.children.get("posterior", ()):
        raise InputError("This needs the result of sampling a model made by build_matching.")
    draws = idata["posterior"]["affinity"].transpose(*SAMPLE_DIMS, *DIMS)
    left, strength, right = np.linalg.svd(draws.values, full_matrices=False)
    left = left.mT
    # A pair of indices is the same with both signs turned, so follow the mean matrix's.
    usual_left, _, usual_right = np.linalg.svd(draws.values.mean((0, 1)), full_matrices=False)
    turn = np.sign(usual_left[np.abs(usual_left).argmax(axis=0), range(len(usual_right))])
    agreement = (left * usual_left.T).sum(axis=-1) + (right * usual_right).sum(axis=-1)
    signs = np.where(agreement * turn < 0, -1, 1)[..., None]
    stored, dims = idata["constant_data"].to_dataset(), (*SAMPLE_DIMS, "dimension")
    chances = _rank_tests(stored["affinity_mode"].values, stored["affinity_information"].values)
    variables = {
        "strength": (dims, strength),
        "share": (dims, strength / strength.sum(axis=-1, keepdims=True)),
        "left_loading": ((*dims, DIMS[0]), left * signs),
        "right_loading": ((*dims, DIMS[1]), right * signs),
        "p_value": ("dimension", chances),
    }
    return xr.Dataset(variables, {**draws.coords, "dimension": 1 + np.arange(len(chances))})
