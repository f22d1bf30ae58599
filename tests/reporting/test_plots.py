import io
import re

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import pymc_iot as iot
from pymc_iot.analysis.quantities import quantities

PLOTS = [name for name in iot.__all__ if name.startswith("plot_")]


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_draws_on_the_axes_given_and_changes_nothing_else(name, paper_fit, ax):
    before, figures = dict.copy(matplotlib.rcParams), pyplot.get_fignums()
    assert getattr(iot, name)(paper_fit, ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=40)
    assert ax.has_data() and ax.get_title("left")
    assert dict.copy(matplotlib.rcParams) == before and pyplot.get_fignums() == figures


def test_without_axes_a_figure_is_made(linear_fit):
    ax = iot.plot_misfit(linear_fit)
    assert ax.figure.number in pyplot.get_fignums()
    pyplot.close(ax.figure)


def test_the_cost_map_has_origins_as_rows(demo_fit, ax):
    drawn = iot.plot_cost(demo_fit, ax).images[0].get_array().filled(np.nan)
    costs = quantities(demo_fit)["net_cost"].mean(("chain", "draw"), skipna=False)
    np.testing.assert_allclose(drawn, costs.transpose("origin", "destination"), atol=1e-9)
    assert [x.get_text() for x in ax.get_yticklabels()] == list(costs["origin"].values)


def test_residuals_of_one_report(demo_fit, ax):
    image = iot.plot_residuals(demo_fit, ax, select={"report": "sender"}).images[0]
    wanted = iot.residuals(demo_fit)["residual"].sel(report="sender")
    np.testing.assert_allclose(image.get_array().filled(np.nan), wanted)
    with pytest.raises(iot.InputError, match="receiver and sender"):
        iot.plot_residuals(demo_fit, ax, select={"report": "census"})


def test_every_observed_flow_is_a_mark(demo_fit, six_flows, ax):
    _, within, outside = iot.plot_fit(demo_fit, ax).lines
    drawn = np.sort(np.r_[within.get_ydata(), outside.get_ydata()])
    np.testing.assert_array_equal(drawn, np.sort(six_flows.values[six_flows.values > 0]))
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_the_misfit_trace_counts_sweeps_from_the_start_of_warm_up(paper_fit, ax):
    sweeps, misfit = iot.plot_misfit(paper_fit, ax).lines[0].get_data()
    assert sweeps[-1] == 10_000 + 500 * 100
    assert misfit[0] == paper_fit["warmup_sample_stats"]["misfit"].values[0, 0]
    assert misfit[-1] == paper_fit["sample_stats"]["misfit"].values[0, -1]


def test_running_means_put_a_stuck_chain_first(linear_fit, cut, ax):
    idata = cut(linear_fit)
    idata["posterior"]["q"].loc[{"chain": 1, "destination": "C"}] += 0.5
    assert iot.plot_running_means(idata, ax).get_yticklabels()[0].get_text() == "q[C]"
    with pytest.raises(iot.InputError, match="no gamma"):
        iot.plot_running_means(idata, ax, var_name="gamma")


def test_the_network_is_a_map_given_coordinates(demo_fit, cut, ax):
    points = iot.read_coordinates(iot.example_path("six_countries_coordinates.csv"))
    idata = cut(demo_fit)
    idata["coordinates"] = points.to_xarray()
    names = {text.get_text(): text.get_position() for text in iot.plot_network(idata, ax).texts}
    assert {place: names[place] for place in points.index} == {
        place: tuple(row) for place, row in points.iterrows()
    }
    assert len(ax.collections[0].get_segments()) == 6
    with pytest.raises(iot.InputError, match="lack LU"):
        iot.plot_network(idata, ax, coordinates=points.drop("LU"))
    with pytest.raises(iot.InputError, match="columns x and y"):
        iot.plot_network(idata, ax, coordinates=[1, 2])


def test_borders_that_the_data_did_not_determine_have_no_colour(demo_fit, ax):
    verdicts = iot.identifiability(demo_fit)["verdict"]
    assert not verdicts["round_trip[DE<->LU]"].endswith("learned")
    labels = list(quantities(demo_fit, max_draws=4)["border"].values)
    colours = iot.plot_network(demo_fit, ax).collections[0].get_colors()
    assert matplotlib.colors.to_hex(colours[labels.index("DE<->LU")]) == "#8a929c"


def test_a_name_is_never_read_as_mathematics(six_flows, unfitted, ax):
    names = ["$x_1$", r"$\bad{$", r"a\$b", "_under", "50%", "=1+1"]
    flows = six_flows[0].assign_coords(origin=names, destination=names)
    page = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        iot.plot_cost(unfitted(flows, iot.ToeplitzCost()), ax).figure.savefig(page, format="svg")
    assert set(names) <= set(re.findall(r">([^<]+)</text>", page.getvalue()))


def test_a_narrow_posterior_is_drawn_where_its_draws_are(linear_fit):
    ax = iot.plot_prior_posterior(linear_fit, var_name="alpha")
    drawn, draws = ax.collections[0].get_paths()[0].vertices[:, 0], linear_fit.posterior["alpha"]
    assert draws.min() <= drawn.min() < draws.quantile(0.01)
    assert draws.quantile(0.99) < drawn.max() <= draws.max()
