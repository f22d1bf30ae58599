"""A transport model as one named part of a larger one."""

import numpy as np
import pymc as pm
import pytest

import pymc_iot as iot
from pymc_iot.backend.evaluation import evaluate

QUICK = {"method": "laplace", "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def regions(linear_cost, linear_truth):
    cost = iot.LinearCost({"distance": linear_cost.covariates["distance"]})
    flows = linear_truth["flow"]
    return {"north": (flows[:7, :7], cost), "south": (flows[6:, 6:], cost)}


@pytest.fixture(scope="module")
def joint(regions):
    with pm.Model() as model:
        decay = pm.Normal("decay", 0, 0.1, shape=1)
        for name, choices in regions.items():
            iot.build_model(*choices, priors={"beta": decay}, name=name)
    return iot.sample(model, 500, 300, 2, random_seed=1, progressbar=False)


def test_a_shared_coefficient_pools_the_parts_evidence(regions, joint):
    wide = {"priors": {"beta": pm.Normal.dist(0, 0.1)}}
    apart = [
        iot.sample(iot.build_model(*x, **wide), extras=False, **QUICK).posterior["beta"]
        for x in regions.values()
    ]
    precisions = np.array([float(x.var()) ** -1 for x in apart])
    mean, spread = (
        np.average([x.mean() for x in apart], weights=precisions),
        precisions.sum() ** -0.5,
    )
    decay = joint.posterior["decay"]
    assert abs(decay.mean() - mean) < 4 * spread / np.sqrt(400)
    assert float(decay.std()) == pytest.approx(spread, rel=4 / np.sqrt(2 * 400))


@pytest.mark.filterwarnings("ignore:.*Pareto k")  # One of so few cells may sway the noise.
def test_a_part_is_analysed_and_saved_as_a_fit_by_itself(joint, tmp_path):
    iot.save(joint, tmp_path / "posterior.nc")
    south = iot.part(iot.load(tmp_path), "south")
    assert south.posterior["origin"].values.tolist() == list("GHIJKL")
    np.testing.assert_array_equal(south.posterior["beta"], joint.posterior["decay"])
    np.testing.assert_allclose(iot.plan(south).sum("destination"), south.posterior["p"])
    assert iot.identifiability(south).loc["beta[distance]", "verdict"] == "learned"
    assert iot.loo(south).n_data_points == 30
    assert "beta[distance]" in iot.prior_sensitivity(south).index
    assert "distance" in iot.report(south, tmp_path / "south.html").read_text()
    with pytest.raises(iot.InputError, match=r"north, south.*iot\.part"):
        iot.predict(joint)
    with pytest.raises(iot.InputError, match="no part named 'east'"):
        iot.part(joint, "east")


def test_a_count_is_a_second_likelihood_of_the_expected_table(regions):
    wanted = 1.3 * float(regions["north"][0][0, 1])
    with pm.Model() as model:
        part = iot.build_model(*regions["north"], name="north")
        pm.Normal("count", iot.expected(part)[0, 1], wanted / 500, observed=wanted)
    assert [x.name for x in model.observed_RVs] == ["north::flow", "count"]
    flows = iot.predict(iot.sample(model, extras=False, **QUICK))  # The only part needs no name.
    assert float(flows[..., 0, 1].median()) == pytest.approx(wanted, rel=0.02)


@pytest.mark.parametrize(
    "options",
    [{"noise": iot.Gaussian()}, {"drift": "year"}, {"strata": "pooled", "noise": iot.Poisson()}],
    ids=["shares", "drift", "pooled"],
)
def test_a_part_has_the_density_that_it_has_alone(counts, prior_point, options):
    choices = counts(year=[1, 2, 3]), iot.ToeplitzCost()
    alone = iot.build_model(*choices, **options)
    with pm.Model() as whole:
        part = iot.build_model(*choices, name="a", **options)
    point = prior_point(alone, np.random.default_rng(0))
    found = []
    for model, own in ((alone, alone), (whole.copy(), None), (whole, part)):
        values = {x: point[x.name.removeprefix("a::")] for x in model.value_vars}
        found += evaluate([model.logp()], values)
        if own is not None:
            (table,) = evaluate(model.replace_rvs_by_values([iot.expected(own)]), values)
            assert table.shape == (3, 6, 6) and table[0, 0, 0] < 1e-6 * table.max()
    np.testing.assert_allclose(found, found[0])


def test_without_a_name_the_model_stands_alone(regions):
    with pm.Model() as outer:
        decay = pm.Normal("decay")
        assert "beta" in iot.build_model(*regions["north"]).named_vars
        with pytest.raises(iot.InputError, match=r"decay.*name="):
            iot.build_model(*regions["north"], priors={"beta": decay})
        with pytest.raises(iot.InputError, match=r"shape \(3,\)"):
            iot.build_model(*regions["north"], priors={"beta": decay * np.ones(3)}, name="a")
        assert list(outer.named_vars) == ["decay"]
        iot.build_model(*regions["north"], priors={"distance": decay}, name="a")
        with pytest.raises(iot.InputError, match="already has a part"):
            iot.build_model(*regions["north"], name="a")
    with pytest.raises(iot.InputError, match="there is none"):
        iot.build_model(*regions["north"], name="a")
    with pytest.raises(iot.InputError, match="give the part"):
        iot.expected(outer)
