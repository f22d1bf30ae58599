"""The section on what was read, what was fitted, and how to run it again."""

from collections.abc import Iterator

import numpy as np

from pymc_iot.model.component import Component
from pymc_iot.reporting import partial_findings, words
from pymc_iot.reporting.blocks import Block, Bullets, Facts, Text, heading, note
from pymc_iot.reporting.study import Study


def source(study: Study) -> str | None:
    return study.settings["table"].get("source")


def extent(study: Study) -> str:
    table = study.table
    sides = f"{len(table.origins):,} origins, {len(table.destinations):,} destinations"
    parts = [f"{len(table.places):,} places" if table.same_places else sides]
    parts += [f"{len(table.sources)} reports"] if table.sources else []
    parts += [f"{table.flows.sizes[dim]:,} values of {dim}" for dim in table.strata]
    return ", ".join(parts)


def _table_facts(study: Study) -> Iterator[tuple[str, str]]:
    table = study.table
    if source(study):
        yield "File", str(source(study))
    if table.same_places:
        yield "Places", words.listed(table.places, 12)
    else:
        yield "Origins", words.listed(table.origins, 12)
        yield "Destinations", words.listed(table.destinations, 12)
    for dim in table.strata:
        yield f"Strata: {dim}", words.listed(table.flows[dim].values, 12)
    layers = zip(table.sources, table.counted, table.observed, strict=False)
    for report, counted, observed in list(layers) or [(None, table.counted, table.observed)]:
        gaps, zeros = (table.present & ~observed).sum(), (observed & (counted == 0)).sum()
        yield (
            "Flows" if report is None else f"Report: {report}",
            f"{words.recorded(counted.sum())} in all, in {observed.sum():,} cells"
            + (f", {zeros:,} of them zero" if zeros else "")
            + (f"; {gaps:,} more not observed" if gaps else ""),
        )
    if known := partial_findings.known(table):
        yield "Known of the blank cells", known
    if (table.stayers & table.allowed).any():
        yield "Stayers", "kept in the model"
    elif stayed := np.nansum(table.values[..., ~table.allowed]):
        over = ", summed over the reports" if table.sources else ""
        yield "Stayers", f"{words.recorded(stayed)} set aside{over}; --diagonal include keeps them"


def _choice(part: Component) -> str:
    plain = {x: y for x, y in part.saved_fields().items() if isinstance(y, str | int | float)}
    options = ", ".join(f"{name} = {value}" for name, value in plain.items() if value is not False)
    meaning = f": {part.describe()}" if part.describe() else ""
    return type(part).__name__ + (f" ({options})" if options else "") + meaning


def _model_facts(study: Study) -> Iterator[tuple[str, str]]:
    settings, attrs, spec = study.settings, study.attrs, study.spec
    yield "Cost", "; plus ".join(map(_choice, spec.terms))
    yield "Solver", _choice(spec.solver)
    yield "Noise", _choice(spec.noise)
    quasi = f"the Poisson regression's estimate; errors: {study.errors}"
    yield "Likelihood", quasi if study.is_quasi else "that of each cell"
    yield "Margins", f"{spec.margins}: {study.fit.assembly.margins.meaning}"
    if spec.table.drift:
        yield "Drift", f"costs and margins move by learned steps along {spec.table.drift}"
    if set(spec.table.strata) - {spec.table.drift}:
        pooled = settings["strata"] == "pooled"
        yield "Strata", "each has its own cost, near a common one" if pooled else "share one cost"
    yield "Priors replaced", words.listed(settings["replaced_priors"], 20) or "none"
    run = [
        "NUTS" if study.used_nuts else "Metropolis",
        f"{words.counted(study.posterior.sizes['chain'], 'chain')} of "
        f"{words.counted(study.posterior.sizes['draw'], 'draw')}",
    ]
    if study.used_laplace:
        count = study.posterior.sizes["chain"] * study.posterior.sizes["draw"]
        run = ["the Laplace approximation", words.counted(count, "independent draw")]
    if attrs.get("thin", 1) > 1:
        run.append(f"one draw kept in {attrs['thin']:,}")
    if "tuning_steps" in attrs and not study.used_laplace:
        run.append(f"after {attrs['tuning_steps']:,} steps of warm-up")
    yield "Sampler", ", ".join(run)
    if "random_seed" in attrs:
        yield "Seed", str(attrs["random_seed"])
    if "inference_library" in attrs:
        yield (
            "Software",
            f"{attrs['inference_library']} {attrs.get('inference_library_version', '')}",
        )


def what_was_read(study: Study) -> Iterator[Block]:
    yield Facts(list(_table_facts(study)))
    if notes := str(study.settings["table"].get("notes", "")).splitlines():
        yield heading("What was set aside or decided in reading")
        yield Bullets(notes)


def run_again(study: Study) -> Iterator[Block]:
    if command := study.attrs.get("command"):
        yield Text("This command made the fit:")
        yield Text(str(command), "code")
    else:
        yield Text(
            "This fit was made in Python. To repeat it, build and sample with these choices."
        )
    yield Facts(list(_model_facts(study)))
    yield Text("The saved posterior alone is enough to write this page again, or to ask a what-if:")
    yield Text("pymc-iot report posterior.nc --force\npymc-iot predict --help", "code")
    yield note(
        "In Python these are iot.report and iot.predict, and the flags on this page are "
        "arguments of iot.sample and iot.build_model."
    )
