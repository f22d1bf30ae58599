"""The paper's kinds of figure, drawn from the first simulated truth and the European table."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import networkx as nx
import numpy as np
from matplotlib.figure import Figure

from studies.reproduce_claims import step_variants
from studies.reproduce_runs import BURN_IN, EUROPE_EXACT, EUROPE_SINKHORN, Run, Study

COLOURS = ("#0072b2", "#e69f00", "#009e73")
WIDTH = 9.5
SHOWN = {"p": 2, "q": 2, "f": 4}
"""How many elements of each variable get a panel. They are evenly spaced, not chosen."""


def _figure(rows: int, columns: int, height: float) -> tuple[Figure, np.ndarray]:
    figure = Figure((WIDTH, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _legend(figure: Figure) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def marginals(study: Study, runs: Mapping[str, Run], title: str) -> Figure:
    """Marginal posteriors of runs that share a truth."""
    figure, axes = _figure(2, 4, 4.0)
    first = next(iter(runs.values()))
    truth, layout = study.data(first), study.posterior(first)
    panels = [
        (name, int(k))
        for name, count in SHOWN.items()
        for k in np.linspace(0, layout[name].shape[-1] - 1, count).round()
    ]
    for ax, (name, k) in zip(axes, panels, strict=True):
        draws = [study.posterior(run)[name].values[..., k].ravel() for run in runs.values()]
        bins = np.linspace(0, 1, 13) if name == "f" else np.histogram_bin_edges(draws, 24)
        for label, values, colour in zip(runs, draws, COLOURS, strict=False):
            ax.hist(values, bins, density=True, histtype="step", color=colour, lw=1.5, label=label)
        if name in truth:
            ax.axvline(truth[name].values[k], color="black", linestyle=":", label="truth")
        ax.set_title(f"{name}[{layout[name][layout[name].dims[-1]].values[k]}]", fontsize=10)
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
    figure.suptitle(title)
    _legend(figure)
    return figure


def running_means(study: Study, run: Run) -> Figure:
    figure, axes = _figure(1, 3, 2.9)
    chain, truth = study.whole(run)["posterior"].isel(chain=0), study.data(run)
    counts = np.arange(1, chain.sizes["draw"] + 1)
    thousands = counts * study.sweeps / counts[-1] / 1000
    for ax, name in zip(axes, "pqf", strict=True):
        means = chain[name].values.cumsum(axis=0) / counts[:, None]
        for line, value in zip(ax.plot(thousands, means, lw=1), truth[name].values, strict=True):
            ax.plot(1.04 * thousands[-1], value, "<", color=line.get_color(), markersize=5)
        ax.axvline(BURN_IN * thousands[-1], color="grey", linestyle=":")
        ax.set(title=name, xlabel="thousands of sweeps")
    figure.suptitle(f"Running means, {run.problem} cost. Triangles: truth. Dotted: end of burn-in")
    return figure


def misfits(study: Study, runs: list[Run]) -> Figure:
    figure, axes = _figure(1, len(runs), 3.0)
    for ax, run in zip(axes, runs, strict=True):
        for label, epsilon, colour in zip(
            ("exact", "Sinkhorn"), (None, 0.04), COLOURS[:2], strict=True
        ):
            misfit = study.opening_misfit(replace(run, epsilon=epsilon)).values[:2, :300]
            ax.plot(misfit.T, color=colour, lw=1)[0].set_label(label)
        ax.set(title=run.problem, xlabel="sweep", ylim=(0, None))
    axes[0].set_ylabel("misfit")
    figure.suptitle("The first sweeps of two chains with each solver")
    _legend(figure)
    return figure


def networks(study: Study, runs: list[Run]) -> Figure:
    figure, axes = _figure(1, len(runs), 3.4)
    for ax, run in zip(axes, runs, strict=True):
        graph = nx.relabel_nodes(study.cost(run).graph, str)
        f = study.posterior(run)["f"].mean(("chain", "draw")).to_series()
        costs = [f[f"{a}->{b}"] + f[f"{b}->{a}"] for a, b in graph.edges]
        positions = nx.kamada_kawai_layout(graph)
        # One scale for all panels, so that Monte Carlo noise does not look like a finding.
        scale = {"edge_color": costs, "edge_vmin": 0.7, "edge_vmax": 1.3}
        lines = nx.draw_networkx_edges(graph, positions, ax=ax, width=3.5, **scale)
        box = {"boxstyle": "round", "facecolor": "white", "edgecolor": "grey"}
        nx.draw_networkx_labels(graph, positions, ax=ax, font_size=9, bbox=box)
        ax.set_title(f"{run.problem}, {'exact' if run.epsilon is None else 'Sinkhorn'}")
        ax.set_axis_off()
    figure.colorbar(lines, ax=axes, shrink=0.85, extend="both")
    figure.suptitle("Posterior mean weight of each border, both ways together. The prior mean is 1")
    return figure


def all_figures(study: Study) -> Iterator[tuple[str, Figure]]:
    """Each figure with its name. Those that need the European table are left out without it."""
    graph, toeplitz, general = (Run(x, study.truths[0]) for x in ("graph", "Toeplitz", "general"))

    def by_steps(run: Run) -> dict[str, Run]:
        return {"steps {}, {}, {}".format(*x.steps): x for x in step_variants(run)}

    def by_solver(run: Run, *epsilons: float) -> dict[str, Run]:
        return {"exact": run} | {
            f"Sinkhorn, epsilon {x}": replace(run, epsilon=x) for x in epsilons
        }

    comparisons = {
        "steps": (by_steps(graph), "Graph cost: three choices of steps"),
        "solvers": (by_solver(toeplitz, 0.04, 0.1), "Toeplitz cost: a table from the exact solver"),
        "sinkhorn_data": (
            by_solver(replace(toeplitz, data_epsilon=0.04), 0.04),
            "Toeplitz cost: a table from Sinkhorn",
        ),
        "noise": (
            {"4% noise": toeplitz, "10% noise": replace(toeplitz, sigma=0.1)},
            "Toeplitz cost: two levels of noise",
        ),
        "general": (by_steps(general), "General cost"),
    }
    europe = [EUROPE_EXACT] if study.europe else []
    if europe:
        comparisons["europe"] = by_solver(EUROPE_EXACT, 0.04), "Nine European countries"
    for name, (runs, title) in comparisons.items():
        yield name, marginals(study, runs, title)
    yield "running_means", running_means(study, toeplitz)
    yield "misfit", misfits(study, [graph, toeplitz, *europe])
    yield "networks", networks(study, [graph, *europe, *[EUROPE_SINKHORN] * len(europe)])
