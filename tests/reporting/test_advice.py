"""Each piece of advice is followed, by the command that it prints, and its complaint goes."""

import shlex

import numpy as np
import pandas as pd
import pytest

import pymc_iot as iot
from pymc_iot.cli import simulated_map
from pymc_iot.cli.main import build_parser, main
from pymc_iot.reporting import advice, concerns
from pymc_iot.reporting.page import headline
from pymc_iot.reporting.study import Study

pytestmark = pytest.mark.filterwarnings("ignore::pymc_iot.FitWarning")

QUIET = "--seed 1 --cores 1 --no-progress"
LINEAR = f"pymc-iot fit flows.csv --value flow --covariates log_distance border {QUIET}"
LAPLACE = f"{LINEAR} --method laplace --draws 100"
SIX, BORDERS, PLACES = (
    shlex.quote(str(iot.example_path(f"six_countries{part}.csv")))
    for part in ("", "_borders", "_coordinates")
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command, without drawing its report, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    for module in ("fit", "match"):
        monkeypatch.setattr(f"pymc_iot.cli.{module}.write_derived", lambda *_, **__: [])
    simulated_map.tables()[0].to_csv("flows.csv", index=False)

    def run(command):
        assert main(shlex.split(command)[1:]) == 0
        return capsys.readouterr().out

    return run


def follow(run, command, complaint, further=""):
    """What is printed by the first command that is offered after the complaint."""
    before = run(command)
    assert complaint in before
    lines = before[before.index(complaint) :].splitlines()
    after = run(next(x for x in lines if x.startswith("    pymc-iot ")) + further)
    assert complaint not in after
    return after


def rewrite_flows(factor):
    """Multiply each flow by a function of its ends' positions among the places."""
    flows, places = simulated_map.tables()
    ends = (pd.Index(places["place"]).get_indexer(flows[x]) for x in ("origin", "destination"))
    flows["flow"] = (flows["flow"] * factor(*ends, places)).round()
    flows.to_csv("flows.csv", index=False)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--noise poisson", "vary far more than the noise allows"),
        pytest.param(
            "--noise negative-binomial --alpha 500", "lie in the range", marks=pytest.mark.slow
        ),
    ],
)
def test_noise_that_is_too_tight_gives_way_to_the_default(run, flags, complaint):
    assert "trusted? Yes.\n" in follow(run, f"{LAPLACE} {flags}", complaint)


@pytest.mark.slow
def test_too_few_draws_of_an_approximation(run):
    follow(run, f"{LINEAR} --method laplace --draws 20", "draws are too few")


def test_neighbours_that_err_alike_are_clustered(run):
    rewrite_flows(lambda a, b, at: np.exp(np.outer(*[np.sin(at["y"] / 50)] * 2)[a, b]))
    follow(run, LAPLACE, "neighbouring places")
    by_pair, by_place = (iot.load(x).posterior["beta"][..., 0].std() for x in ("out", "out_2"))
    assert by_place > by_pair


@pytest.mark.slow
def test_ties_that_hold_both_ways_get_pair_effects(run):
    ties = np.triu(np.random.default_rng(0).normal(0, 0.6, (25, 25)))
    rewrite_flows(lambda a, b, _: np.exp(ties + ties.T)[a, b])
    after = follow(run, LAPLACE, "errs the same way in both directions")
    # They leave the covariates less sure, and the way back is the first fit.
    back = after.partition("says little about costs")[2].splitlines()[2]
    assert shlex.split(back)[:-2] == shlex.split(LAPLACE)
    assert "says little about costs" not in run(back)


@pytest.mark.slow
@pytest.mark.long
def test_totals_that_another_noise_misses_are_met_by_the_default(run):
    rewrite_flows(lambda a, b, _: np.where((b == a + 1) & (a % 2 == 0), 15, 1))
    follow(run, f"{LINEAR} --noise negative-binomial --draws 2000", "The fitted flows add up to")


@pytest.mark.slow
def test_a_prior_that_fixes_the_noise_is_left_out(run):
    printed = run(f"{LAPLACE} --prior alpha=5000 noise_slope=0")
    assert "lie in the range" in printed and "Leave out your own prior" in printed
    assert "lie in the range" not in run(f"{LAPLACE} --force")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--draws 20 --tune 100", "too few independent draws"),
        ("--chains 1 --draws 600 --tune 300", "One chain cannot"),
        ("--target-accept 0.05 --draws 200 --tune 200", "steps diverged"),
    ],
)
def test_a_faulty_run_is_mended(run, flags, complaint):
    follow(run, f"{LINEAR} {flags}", complaint)


@pytest.mark.slow
def test_a_posterior_that_is_not_normal_is_sampled(run):
    command = f"pymc-iot fit {SIX} --value receiver sender --edges {BORDERS} {QUIET}"
    after = follow(run, f"{command} --method laplace", "approximation is not to be trusted")
    assert "trusted? Yes" in after


@pytest.mark.slow
def test_a_table_too_small_for_its_borders_shows_the_effect_of_distance(run):
    command = f"pymc-iot fit {SIX} --value receiver sender --edges {BORDERS} {QUIET}"
    after = follow(run, f"{command} --coordinates {PLACES}", "says little about costs")
    assert 'the effect of "log_distance"' in after


@pytest.mark.slow
def test_gaussian_noise_that_hides_most_flows_gives_way_to_the_default(run):
    command = f"pymc-iot fit {SIX} --value receiver --edges {BORDERS} {QUIET}"
    paper = "--solver exact --sigma 0.9 --scales u=0.04 v=0.04 --draws 50 --thin 5 --tune 100"
    before = run(f"{command} {paper}")
    assert "says almost nothing" in before
    after = run(next(x for x in before.splitlines() if x.startswith("    pymc-iot ")))
    assert "trusted? Yes" in after and "The noise is" not in after and "exact plan" not in after


@pytest.mark.slow
def test_a_graph_that_misses_the_totals_becomes_a_poisson_regression(run, public_data):
    flows, borders = (
        shlex.quote(str(public_data / f"europe9_{x}.csv")) for x in ("flows", "borders")
    )
    command = f"pymc-iot fit {flows} --edges {borders} --noise negative-binomial {QUIET}"
    follow(run, command, "The fitted flows add up to")


@pytest.mark.slow
def test_a_rough_likelihood_of_couples_is_made_exact(run):
    rng = np.random.default_rng(0)
    rare = np.arange(60) == 0
    his = rng.normal(size=60)
    traits = {"his_a": his, "her_a": his + 2 * rng.normal(size=60)}
    traits |= {"his_b": rare * 1, "her_b": rare * 1}
    pd.DataFrame(traits).to_csv("couples.csv", index=False)
    command = f"pymc-iot match couples.csv --left his_* --right her_* {QUIET}"
    # The complaint is about the likelihood, so a token run of the slow one shows that it has gone.
    brief = " --draws 10 --tune 10 --chains 1 --max-treedepth 3"
    follow(run, f"{command} --likelihood normal", "Their intervals are rough", brief)


def test_a_closed_place_is_named_until_its_flows_are_left_blank(counts, unsampled):
    flows = counts(year=[2020, 2021, 2022])

    def printed(value):
        flows.loc[2022, "C"] = value
        return Study(unsampled(iot.build_model(flows, iot.ToeplitzCost(), drift="year"), 20))

    (found,) = concerns.closures(printed(0))
    assert "left or reached C." in found.finding and "forecast keeps it closed" in found.finding
    assert "leave them blank" in found.advice.text and concerns.closures(printed(np.nan)) == []


def test_where_no_setting_helps_none_is_offered(demo_fit):
    text = headline(demo_fit)
    assert "That takes the places' coordinates" in text and "--" not in text


def changed(idata, command, flags, **options):
    study = Study(idata)
    study.attrs["command"] = f"pymc-iot fit {command}"
    return advice.changed_command(study, flags, **options).removeprefix("pymc-iot fit ")


def test_a_command_loses_only_the_flags_named(linear_fit):
    given = "--symmetric 'a b.csv' --edges=e.csv --output=x/ --force"
    command = changed(linear_fit, given, advice.DISTANCE.flags, replace=False)
    assert command == "'a b.csv' --cost distance -o x_2"
    command = changed(linear_fit, "f.csv --scales u=1 v=2 --by=a", advice.DEFAULT_MODEL.flags)
    assert command == "f.csv --by=a --force"


def test_a_stopped_run_is_resumed_as_it_was(linear_fit, cut):
    idata = cut(linear_fit, draw=slice(30))
    idata.attrs |= {"partial": 1, "command": "pymc-iot fit f.csv --draws 500"}
    idata["posterior"].attrs["partial"] = 1
    assert "    pymc-iot fit f.csv --draws 500 --resume" in headline(idata).splitlines()


def test_the_demo_records_commands_that_can_be_changed(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr("pymc_iot.cli.fit.run", lambda args, *_: seen.append(args) or 0)
    assert main(["demo", "--draws", "7", "-o", str(tmp_path)]) == 0
    assert len(seen) == 2
    for args in seen:
        again = vars(build_parser().parse_args(shlex.split(args.command)[1:]))
        assert {x: y for x, y in again.items() if x != "run"}.items() <= vars(args).items()
