"""The report: one HTML file that needs no network, and can be read without its scripts."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from pymc_iot import __version__
from pymc_iot.atomic import PathLike, atomic, check_writable
from pymc_iot.errors import InputError
from pymc_iot.matching.build import is_matching_fit
from pymc_iot.reporting import matching, provenance, totals, welfare, words
from pymc_iot.reporting.blocks import DOUBTFUL, Block, Text
from pymc_iot.reporting.diagnostics import diagnostics
from pymc_iot.reporting.explorer.bundle import explorer, scripts
from pymc_iot.reporting.explorer.what_if import ask, what_if_findings
from pymc_iot.reporting.findings import evidence, findings, sentences
from pymc_iot.reporting.forecasts import forecasts
from pymc_iot.reporting.goodness import goodness_of_fit
from pymc_iot.reporting.methods import methods
from pymc_iot.reporting.positions import given_coordinates, given_positions, is_geographic
from pymc_iot.reporting.study import Study, study_of
from pymc_iot.reporting.trust import Trust, assess
from pymc_iot.waiting import announced, counted

_ASCII = str.maketrans(
    {"\N{RIGHTWARDS ARROW}": "->", "\N{LEFT RIGHT ARROW}": "<->", words.MINUS: "-", "`": ""}
    | dict.fromkeys("“”", '"')
)


def _trust(study: Study) -> Trust:
    if "trust" not in study.work:
        study.work["trust"] = (matching.trust if is_matching_fit(study.idata) else assess)(study)
    return study.work["trust"]


def headline(idata: xr.DataTree | Study) -> str:
    """Whether the fit can be trusted and what to do if not, as lines for a terminal."""
    trust = _trust(study_of(idata))
    lines = [f"Can this fit be trusted? {trust.answer}", trust.reason]
    for start, results in (("You can use", trust.use), ("Do not use", trust.avoid)):
        lines += [f"{start}: {'; '.join(results)}."] * bool(results)
    for step in trust.steps:
        lines += [f"- {step.findings}", *[f"  What to do: {step.remedy}"] * bool(step.remedy)]
        lines += [f"    {step.command}"] * bool(step.command)
    if trust.command:
        lines += ["The command to run first:", f"    {trust.command}"]
    lines += [f"- {limit}" for limit in trust.limits]
    # A command is printed as it must be typed.
    return "\n".join(x if x.startswith("    ") else x.translate(_ASCII) for x in lines)


def leading_findings(idata: xr.DataTree | Study) -> str:
    """The report's first sentences, for a terminal. A fit that failed its checks has none."""
    study = study_of(idata)
    if _trust(study).level == "unsound":
        return "There are no findings to quote."
    lines = ["Findings, with 90% intervals in brackets:", *(f"- {x}" for x in sentences(study))]
    return "\n".join(lines).translate(_ASCII)


def _template() -> jinja2.Template:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("pymc_iot.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    ).get_template("report.html", globals={"doubtful": DOUBTFUL, "version": __version__})


def _render(
    study: Study,
    coordinates: Any,
    what_if: Mapping[str, Any] | None,
    equilibrium: Mapping[str, Any] | None,
) -> str:
    if is_matching_fit(study.idata):
        if coordinates is not None or what_if or equilibrium:
            raise InputError("A fit of couples has no map or what-if. Leave those arguments out.")
        return _template().render(**matching.contents(study))
    coordinates = given_coordinates(study, coordinates)
    positions = given_positions(study, coordinates)
    gains: list[Block] = []
    if equilibrium is not None:
        gains += welfare.gains_and_losses(study, welfare.solved(study, equilibrium))
    answer = ask(study, {} if gains and what_if is None else what_if)
    trust = _trust(study)
    warning: list[Block] = []
    if trust.level == "unsound":
        warning = [Text("This fit failed its checks. What follows is provisional.", "warning")]
    if simulated := "truth" in study.idata.children:
        warning += [Text("These flows are simulated, so their true costs are known.", "warning")]
    found = list(findings(study, answer))
    if study.has_fair_cells:
        found += [Text(str(totals.agreement(study))), totals.pictures(study)]
    unsized: list[Block] = []
    if answer.changes is not None and any("totals" in x.spoils for x in trust.concerns):
        unsized += [
            Text("The fit misses some places' totals, so these sizes are rough.", "warning")
        ]
    planned: list[tuple[str, str, Iterable[Any]]] = [
        ("findings", "Findings", [*warning, *found]),
        ("explore", "Explore", [explorer(study, positions, is_geographic(coordinates), answer)]),
        ("what_if", "What if", [*unsized, *what_if_findings(answer)]),
        ("equilibrium", "Who gains and who loses", gains and [*warning, *gains]),
        ("forecast", "Forecast", forecasts(study)),
        ("evidence", "The findings in full", evidence(study, positions)),
        ("fit", "How well the model fits", goodness_of_fit(study)),
        ("diagnostics", "Diagnostics", diagnostics(study)),
        ("methods", "Methods", methods(study)),
        ("data", "What was read", provenance.what_was_read(study)),
        ("again", "Run it again", provenance.run_again(study)),
    ]
    sections = [(name, title, list(x)) for name, title, x in counted(planned, "section")]
    date = str(study.attrs.get("created_at", ""))[:10]
    subject = "true flows" if study.table.sources else "costs"
    return _template().render(
        title=f"The {subject} behind {provenance.source(study) or 'a table of flows'}",
        subtitle="Simulated: " * simulated
        + provenance.extent(study)
        + (f". Fitted on {date}." if date else ""),
        trust=trust,
        sections=[section for section in sections if section[-1]],
        scripts=scripts(),
    )


@announced("Writing the report.")
def report(
    idata: xr.DataTree,
    path: PathLike,
    coordinates: Any = None,
    *,
    what_if: Mapping[str, Any] | None = None,
    equilibrium: Mapping[str, Any] | None = None,
) -> Path:
    """Write a report for a reader who does not know MCMC, as one offline HTML file.

    It says whether the fit can be trusted and what to do if not, then gives the findings, a
    map and tables to explore, a what-if, the fit, the diagnostics, a paragraph on the methods,
    what was read, and how to run it again.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model from `build_model` or `build_matching`.
    path : path
        Such as ``"report.html"``. An earlier file stays whole until the new one replaces it.
    coordinates : DataFrame, mapping or path, optional
        Each place's ``x`` and ``y``, as from `read_coordinates`, to draw maps. By default those
        stored with the result, if any.
    what_if : mapping, optional
        Arguments of `predict`, such as ``{"close": [("DE", "PL")]}``. By default the page shows an
        example, with every cost 10% lower. An empty mapping leaves the what-if out.
    equilibrium : mapping, optional
        Arguments of `equilibrium`, such as ``{"substitution": 7, "covariates": {"border": 0}}``.
        The page then shows who gains and who loses, in place of the example.

    Returns
    -------
    pathlib.Path
        The file written.

    Examples
    --------
    >>> iot.report(idata, "report.html", what_if={"close": [("DE", "PL")], "max_draws": 200}).name
    'report.html'
    """
    study = study_of(idata)
    check_writable(path)
    page = _render(study, coordinates, what_if, equilibrium)
    with atomic(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return Path(path)
