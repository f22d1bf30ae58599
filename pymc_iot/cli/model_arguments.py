"""The flags that choose a model, and the files beside the flows that they name."""

from argparse import ArgumentParser, Namespace
from functools import partial, wraps
from pathlib import Path
from typing import Any

import pymc_iot as iot
from pymc_iot.cli.other_files import read_groups, read_other, show_notes
from pymc_iot.cli.place_arguments import add_place_arguments, place_choices, place_files
from pymc_iot.cli.values import SEVERAL, Once, assignment, positive, prior
from pymc_iot.errors import InputError

_COST_FLAGS = {
    "toeplitz": (),
    "general": (),
    "graph": ("edges", "symmetric", "decay"),
    "linear": ("covariates", "formula", "sparse"),
    "distance": ("decay",),
    "pairs": (),
}
_NOISES = {
    "gaussian": ("Gaussian", ("sigma",)),
    "poisson": ("Poisson", ()),
    "quasi-poisson": ("QuasiPoisson", ("cluster", "errors")),
    "negative-binomial": ("NegativeBinomial", ("alpha",)),
    "lognormal": ("LogNormal", ("sigma", "zeros")),
}
_LAYOUT_FLAGS = (
    "origin",
    "destination",
    "by",
    "where",
    "sheet",
    "rows",
    "drop",
    "missing",
    "table",
    "keep",
    "encoding",
    "decimal",
)


def add_model_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the cost").add_argument
    add(
        "--cost",
        choices=_COST_FLAGS,
        help="a term of the cost; --edges adds graph, and --covariates or --formula adds linear",
    )
    add("--edges", metavar="FILE", help="borders: an edge list, adjacency matrix or GraphML")
    add("--symmetric", action="store_true", help="one weight for both directions of a border")
    add(
        "--decay",
        choices=["linear", "log", "spline"],
        help="how the cost grows with length",
    )
    add("--covariates", metavar="NAME", help="columns of the flows' file, or files", **SEVERAL)
    add(
        "--formula",
        action=Once,
        help="covariates from columns or --covariates files, as 'log(distance) + C(bloc)'",
    )
    add(
        "--pair-effects",
        nargs="?",
        const="directed",
        choices=["directed", "symmetric"],
        help="add what is special about each pair",
    )
    add("--drift", metavar="COLUMN", help="let costs and margins move by steps along this stratum")
    add("--sparse", action="store_true", help="shrink the coefficients that are not needed")
    add("--strata", choices=["shared", "pooled"], default="shared", help="one cost, or one each")
    add(
        "--coordinates",
        metavar="FILE",
        help="where the places lie, for distances and maps",
    )
    add(
        "--read",
        nargs="+",
        action="append",
        default=[],
        metavar=("FILE", "OPTION=VALUE"),
        help="how to read one of these files, such as: --read borders.xlsx sheet=2 directed=yes",
    )
    add = parser.add_argument_group("the rest of the model").add_argument
    add("--solver", choices=["sinkhorn", "exact"], default="sinkhorn", help="default: sinkhorn")
    add("--epsilon", type=positive, help="fix Sinkhorn's epsilon instead of learning it")
    add("--noise", choices=_NOISES, help="by default, one that suits the data")
    add("--sigma", type=positive, help="fix the size of Gaussian or log-normal noise")
    add("--alpha", type=positive, help="fix the negative binomial's dispersion")
    add("--zeros", choices=["refuse", "censored"], help="what log-normal noise makes of a zero")
    add(
        "--cluster",
        metavar="pair|place|FILE",
        help="what errs together, with quasi-Poisson noise; a file lists places and their groups",
    )
    add("--errors", choices=["jackknife", "sandwich"], help="how clustered errors are estimated")
    add("--margins", choices=["uniform", "observed", "free"], help="by default, as suits the noise")
    add("--diagonal", choices=["exclude", "include"], help="model stayers or not")
    add("--unmatched", metavar="FILE", help="how many of each type, on each side, stayed single")
    add("--penalty", type=positive, help="the cost of staying, when stayers are excluded")
    add(
        "--reporter",
        type=assignment(str),
        metavar="REPORT=SIDE",
        help="who counted each report: origin or destination",
        **SEVERAL,
    )
    add("--anchor", metavar="REPORT", help="the report that sets the level of the true flows")
    add(
        "--prior",
        type=assignment(prior),
        metavar="NAME=PRIOR",
        help="replace a prior, such as 'alpha=Gamma(2, 0.1)', or fix a value: 'push[jobs]=1'",
        **SEVERAL,
    )
    add_place_arguments(parser)


def _graph_cost(args: Namespace) -> Any:
    graph = read_other(iot.read_graph, args.edges, args)
    show_notes(args.edges, graph.graph)
    graph.remove_nodes_from(args.drop or [])
    return iot.GraphCost(graph, symmetric=args.symmetric, decay=args.decay or "linear")


def _formula_columns(file: str, args: Namespace) -> Any:
    """The columns of a file that the formula may use, and all the file's covariates."""
    from pymc_iot.tables.formulas import formula_columns

    @wraps(iot.read_covariates)  # --read takes the options of that reader.
    def read(path: str, **options: Any) -> Any:
        return formula_columns(path, args.formula, **options)

    return read_other(read, file, args, by=args.by, drop=args.drop)


def _linear_cost(args: Namespace) -> Any:
    from pymc_iot.tables.columns import Column
    from pymc_iot.tables.formulas import formula_on_files

    files = [name for name in args.covariates if Path(name).is_file()]
    if any(Path(file).samefile(args.flows) for file in files):
        raise InputError("To take covariates from the flows' file, name their columns instead.")
    tables: dict[str, Any] = {}
    columns: dict[str, Column] = {}
    for file in files:
        if args.formula:
            named, found = _formula_columns(file, args)
        else:
            named, found = (
                {},
                read_other(iot.read_covariates, file, args, by=args.by, drop=args.drop),
            )
        show_notes(file, next(iter([*found.values(), *(x.table for x in named.values())])).attrs)
        if twice := {*found, *named} & {*tables, *columns}:
            raise InputError(f"{file}: the covariate {min(twice)} is given twice. Rename one.")
        tables, columns = tables | found, columns | named
    covariates: Any = {}
    layout = {name: getattr(args, name) for name in _LAYOUT_FLAGS}
    if args.formula:
        covariates, borrowed = formula_on_files(args.flows, args.formula, columns, layout)
        # A file's column enters as the formula says, and not once more by itself.
        tables = {name: x for name, x in tables.items() if name not in borrowed}
    if own := [name for name in args.covariates if name not in files]:
        found = iot.read_covariates(args.flows, own, **layout)
        if twice := found.keys() & covariates.keys():
            raise InputError(f"Both --formula and --covariates name {min(twice)}. Keep one.")
        covariates |= found
    if twice := tables.keys() & covariates.keys():
        raise InputError(
            f"The covariate {min(twice)} is in the flows' file and another. Rename one."
        )
    return iot.LinearCost(covariates | tables, sparse=args.sparse)


def read_places(args: Namespace, flows: Any) -> Any:
    """The file of --coordinates, if there is one. It must hold every place of the flows."""
    if not args.coordinates:
        return None
    places = {*flows["origin"].values, *flows["destination"].values}
    coordinates = read_other(iot.read_coordinates, args.coordinates, args, labels=places)
    show_notes(args.coordinates, coordinates.attrs)
    if lacking := sorted(places - set(coordinates.index)):
        from pymc_iot.tables.messages import listing

        raise InputError(f"{args.coordinates} lacks {listing(lacking)}. Add every place.")
    return coordinates


def _pair_effects(args: Namespace) -> Any:
    return iot.PairEffects(symmetric=args.pair_effects == "symmetric")


def _cost(args: Namespace, coordinates: Any) -> Any:
    """The sum of the terms that the flags ask for."""
    asked = {
        "graph": args.edges,
        "linear": args.covariates or args.formula,
        "pairs": args.pair_effects,
    }
    if args.cost in ("graph", "linear") and not asked[args.cost]:
        raise InputError(f"--cost {args.cost} needs --{_COST_FLAGS[args.cost][0]}.")
    if args.cost == "distance" and coordinates is None:
        raise InputError("--cost distance needs --coordinates.")
    if not (kinds := [kind for kind in _COST_FLAGS if kind == args.cost or asked.get(kind)]):
        raise InputError(
            "Choose a cost: --edges FILE for borders, --cost distance with --coordinates, "
            "--covariates, --pair-effects, --cost toeplitz for places in order, or --cost general."
        )
    for flag in (flag for flags in _COST_FLAGS.values() for flag in flags if getattr(args, flag)):
        if not any(flag in _COST_FLAGS[kind] for kind in kinds):
            other = next(kind for kind, flags in _COST_FLAGS.items() if flag in flags)
            raise InputError(
                f"--{flag} is for --cost {other}, but the cost is {' + '.join(kinds)}."
            )
    makers = {
        "toeplitz": lambda _: iot.ToeplitzCost(),
        "general": lambda _: iot.GeneralCost(),
        "graph": _graph_cost,
        "linear": _linear_cost,
        "distance": lambda _: iot.DistanceCost(coordinates, args.decay or "log"),
        "pairs": _pair_effects,
    }
    return sum(makers[kind](args) for kind in kinds)


def _noise(args: Namespace) -> Any:
    names = ("sigma", "alpha", "zeros", "cluster", "errors")
    given = {name: x for name in names if (x := getattr(args, name))}
    if args.cluster not in (None, "pair", "place"):
        if not Path(args.cluster).is_file():
            raise InputError(
                f"--cluster takes pair, place or a file, and there is no file {args.cluster}."
            )
        given["cluster"] = read_other(read_groups, args.cluster, args)
    if not (args.noise or given):
        return None
    for name, (kind, flags) in _NOISES.items():
        if args.noise in (name, None) and given.keys() <= set(flags):
            return getattr(iot, kind)(**given)
    flags = tuple(f"--{name}" for name in given)
    raise InputError(
        f"{args.noise or 'No'} noise has no use for {' with '.join(flags)}. Remove one."
    )


def _unmatched(args: Namespace, flows: Any) -> Any:
    from pymc_iot.tables.unmatched import read_unmatched

    if not args.unmatched:
        return None
    sides = {"origin": args.origin, "destination": args.destination}
    return read_other(partial(read_unmatched, flows), args.unmatched, args, **sides)


def _priors(args: Namespace) -> dict[str, Any]:
    """A name such as ``beta[border]`` is one element of a variable."""
    priors: dict[str, Any] = {}
    for text, given in args.prior:
        name, _, label = text.removesuffix("]").partition("[")
        if name in priors and isinstance(priors[name], dict) != bool(label):
            raise InputError(f"--prior gives all of {name} and also an element of it. Keep one.")
        priors[name] = priors.get(name, {}) | {label: given} if label else given
    return priors


def model_choices(args: Namespace, flows: Any, coordinates: Any = None) -> dict[str, Any]:
    """The arguments of `build_model`, apart from the flows."""
    if args.solver == "exact" and args.epsilon:
        raise InputError("--epsilon is for the Sinkhorn solver. Remove it, or --solver exact.")
    for file, *_ in args.read:
        if file not in (
            args.edges,
            args.coordinates,
            args.unmatched,
            args.cluster,
            *args.covariates,
            *place_files(args),
        ):
            raise InputError(
                f"--read {file}: name a file of --edges, --covariates, --coordinates, "
                "--cluster, --unmatched, --outflows, --inflows, --blocks, --push or --pull."
            )
    plain = ("margins", "diagonal", "strata", "anchor", "penalty", "drift")
    return {name: getattr(args, name) for name in plain} | {
        "cost": _cost(args, coordinates),
        "solver": iot.Exact() if args.solver == "exact" else iot.Sinkhorn(args.epsilon),
        "noise": _noise(args),
        "priors": _priors(args),
        "reporters": dict(args.reporter),
        "unmatched": _unmatched(args, flows),
        **place_choices(args, flows),
    }
