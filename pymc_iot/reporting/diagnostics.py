"""The section of diagnostics: the chains, the prior's sway, and the predictive score."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_iot.analysis.comparison import explain_pareto, loo
from pymc_iot.analysis.sensitivity import SENSITIVE
from pymc_iot.reporting import words
from pymc_iot.reporting.blocks import Block, Cell, Facts, Listing, Pictures, Text, heading, picture
from pymc_iot.reporting.chain_plots import (
    has_misfit,
    plot_misfit,
    plot_prior_posterior,
    plot_running_means,
)
from pymc_iot.reporting.concerns import failed_solves
from pymc_iot.reporting.cost_findings import variables
from pymc_iot.reporting.network import border_ends
from pymc_iot.reporting.study import Study
from pymc_iot.results.convergence import LEAST_ESS, MOST_PARETO_K, MOST_R_HAT, MOST_SHIFT


def _r_hat(value: float) -> str:
    return f"{value:.3f}" if np.isfinite(value) else words.MISSING


def _sampler_facts(study: Study) -> Iterator[tuple[str, str]]:
    stats = study.group("sample_stats")
    if study.used_nuts:
        yield "Divergent steps", f"{study.convergence.divergences:,} of {stats['diverging'].size:,}"
    if again := study.attrs.get("chains_run_again"):
        yield "Chains run again", f"{again}, caught on routes of negligible probability"
    rates = [
        f"{str(name).removeprefix('accept_')} {words.percent(float(rate.mean()))}"
        for name, rate in stats.items()
        if str(name).startswith("accept_")
    ]
    if rates:
        yield "Proposals accepted", ", ".join(rates)
    if "failed_solves" in stats or "failed_solves" in study.attrs:
        yield "Failed solves", f"{failed_solves(study):,}"


def _approximation(study: Study) -> Iterator[Block]:
    text = (
        "The draws are independent, and come from the normal distribution that matches the "
        "posterior at its peak: the Laplace approximation. There are no chains to compare. The "
        "check is to weigh each draw by the exact density: the weights' Pareto k should be at most "
        f"{MOST_PARETO_K}, and they should move no mean by more than {MOST_SHIFT} of its standard "
        "deviation."
    )
    if study.attrs.get("margins_eliminated"):
        text += " That covers the costs and the noise. Each place's totals are drawn given those."
    yield Text(text)
    checks = {"Pareto k": "pareto_k", "Largest shift of a mean": "importance_shift"}
    yield Facts([(label, words.number(study.attrs[x], 2)) for label, x in checks.items()])


def chains(study: Study) -> Iterator[Block]:
    if study.used_laplace:
        yield from _approximation(study)
        return
    yield Text(
        "The sampler explores the answers that fit the data in independent runs, called chains. "
        f"R-hat compares the chains, and should be at most {MOST_R_HAT}. The effective sample size "
        "(ESS) is what the draws are worth as independent ones, and should be at least "
        f"{LEAST_ESS}. Both are ArviZ's; summary.csv has them for every quantity."
    )
    table = study.convergence.table
    worst = table.groupby([name.partition("[")[0] for name in table.index], sort=False).agg(
        size=("r_hat", "size"),
        r_hat=("r_hat", "max"),
        ess=("ess_bulk", "min"),
        tail=("ess_tail", "min"),
    )
    rows: list[list[Cell]] = []
    for name, (size, r_hat, *ess) in worst.sort_values("r_hat", ascending=False).iterrows():
        failed = r_hat > MOST_R_HAT or ess[0] < LEAST_ESS
        verdict = "fails" if failed else "passes" if np.isfinite(r_hat) else "not checked"
        label = f"{name} ({size:,.0f})" if size > 1 else str(name)
        rows.append([label, _r_hat(r_hat), *(words.recorded(np.floor(x)) for x in ess), verdict])
    if rows:
        headers = ["Variable", "Highest R-hat", "Lowest ESS", "In the tails", "Check"]
        yield Listing(headers, rows, "lrrrl", shown=6, name="convergence")
    yield Facts(list(_sampler_facts(study)))
    running = "Each line is one chain's average so far. In a good run they meet on the grey lines."
    pictures = [picture(plot_running_means, study, running)]
    if has_misfit(study):
        misfit = "After warm-up the chains should share one level band. A chain apart is stuck."
        pictures.append(picture(plot_misfit, study, misfit))
    yield Pictures(pictures)


def disputed_borders(study: Study) -> pd.Series:
    """The highest R-hat of each border's weights, where it is too high. Worst first."""
    r_hat = study.convergence.table["r_hat"]
    weights = tuple(f"{name}[" for name in study.of_cost("raw"))
    r_hat = r_hat[(r_hat > MOST_R_HAT) & r_hat.index.str.startswith(weights)]
    r_hat = r_hat.groupby([words.inside(name) for name in r_hat.index]).max().to_dict()
    worst = {
        label: max(r_hat.get(f"{a}->{b}", 0), r_hat.get(f"{b}->{a}", 0))
        for label, (a, b) in border_ends(study).items()
    }
    disputed = pd.Series(worst, dtype=float)
    return disputed[disputed > 0].sort_values(ascending=False)


def _borders(study: Study) -> Iterator[Block]:
    if (disputed := disputed_borders(study)).empty:
        return
    yield heading("Borders on which the chains disagree")
    yield Text(
        f"The chains disagree on {len(disputed):,} of {len(border_ends(study)):,} borders. Where "
        "R-hat is far above 1, they have settled on different routes that explain the flows about "
        "equally well, and the average over chains means little."
    )
    trips = study.preview["round_trip"]
    means = trips.mean([dim for dim in trips.dims if dim not in ("chain", "border")]).to_pandas()
    rows: list[list[Cell]] = [
        [words.arrows(str(x)), _r_hat(r_hat), ", ".join(words.number(y, 2) for y in means[x])]
        for x, r_hat in disputed.items()
    ]
    yield Listing(["Border", "R-hat", "Rough round trip in each chain"], rows, "lrl", shown=8)


def _priors(study: Study) -> Iterator[Block]:
    yield heading("Before and after the data")
    if "prior" in study.idata.children:
        yield Text(
            "Grey is what the model assumed, and blue what it believes after seeing the table. "
            "Each curve is scaled to the same height. Where they match, the data said nothing."
        )
    names = [
        *study.of_cost("finding"),
        *(name for name, x in study.of_cost("raw").items() if x.dims),
    ]
    names += [
        name for name in "pq" if name in study.declared and study.fit.assembly.margins.learned
    ]
    names = [x for x in names if not study.window_note or x in study.of_cost("finding")]
    captions = {name: words.sentence(study.declared[name].label or name) for name in names}
    yield Pictures([picture(plot_prior_posterior, study, captions[x], var_name=x) for x in names])

    frame = study.sensitivity
    if isinstance(frame, str):
        yield Text(f"The prior's sway was not tested. {frame}")
        return
    swayed = frame[frame["prior"] >= SENSITIVE].sort_values("prior", ascending=False)
    tested = int((~frame["verdict"].str.startswith("not tested")).sum())
    if not tested:
        yield Text("The priors are flat, so making them stronger or weaker would change nothing.")
    elif swayed.empty:
        yield Text(
            f"A slightly stronger or weaker prior moves none of {tested:,} quantities tested."
        )
    else:
        yield Text(
            f"A slightly stronger or weaker prior moves {len(swayed):,} of {tested:,} quantities "
            f"tested (a sensitivity of {SENSITIVE} or more). Say which priors you used if you "
            "quote these."
        )
        rows: list[list[Cell]] = [
            [words.arrows(str(name)), f"{row['prior']:.2f}", row["verdict"]]
            for name, row in swayed.iterrows()
        ]
        yield Listing(["Quantity", "Sensitivity", "Verdict"], rows, "lrl", 0, "prior sensitivity")


def _score(study: Study) -> Iterator[Block]:
    yield heading("Score for comparing models")
    result = study.attempt(loo)
    if isinstance(result, str):
        yield Text(f"The leave-one-out score (LOO) was not computed. {result}")
        return
    # Under the quasi-likelihood that count is only of the noise's parameters.
    count = f" and {result.p:,.0f} effective parameters" * (not study.is_quasi)
    yield Text(
        "The leave-one-out score (LOO) says how well each cell is predicted from the others. It is "
        f"{result.elpd:,.1f}, with a standard error of {result.se:,.1f}{count}. "
        "It means nothing alone: among fits of the same table with the same "
        "kind of noise, higher is better, and iot.compare ranks them.".replace(
            "is -", f"is {words.MINUS}"
        )
    )
    if study.has_pair_effects:
        yield Text("With pair effects it is only a rough guide. Use cross-validation instead.")
    if caution := explain_pareto(result):
        yield Text(words.arrows(caution))
    elif not study.has_pair_effects:
        yield Text("No cell sways the fit too much for the score to hold (all Pareto k are low).")


def diagnostics(study: Study) -> Iterator[Block]:
    for part in (chains, _borders, variables, _priors, _score):
        yield from part(study)
