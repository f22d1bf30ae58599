"""Which cells a page has room for."""

import math
from typing import Any

import numpy as np

from pymc_iot.model.table import Table
from pymc_iot.reporting import words

FEWEST_PLACES = 12

type Labels = dict[str, list[Any]]


def _labels(table: Table) -> Labels:
    return {str(dim): list(table.flows[dim].to_index()) for dim in table.flows.dims}


def largest(table: Table, cells: int) -> Labels:
    """The labels to keep along each dimension, in the table's order, for at most so many cells.

    The places that send and receive least go first, and only then the earliest strata.
    """
    labels = _labels(table)
    layers = list(labels)[:-2]
    flows = table.roughly.sum(axis=tuple(range(len(layers))))
    sent, received = flows.sum(axis=1), flows.sum(axis=0)
    if table.same_places:
        sent = received = sent + received
    room = max(cells // math.prod(len(labels[dim]) for dim in layers), FEWEST_PLACES**2)
    most = max(math.isqrt(room), room // min(flows.shape))
    for dim, sizes in (("origin", sent), ("destination", received)):
        labels[dim] = [labels[dim][k] for k in np.sort(np.argsort(-sizes, kind="stable")[:most])]
    while layers and (size := math.prod(map(len, labels.values()))) > cells:
        longest = max(layers, key=lambda dim: len(labels[dim]))
        if len(labels[longest]) == 1:
            break
        labels[longest] = labels[longest][-max(1, len(labels[longest]) * cells // size) :]
    return labels


def what_is_left_out(table: Table, kept: Labels) -> str:
    whole = _labels(table)
    if kept == whole:
        return ""
    nouns = {"origin": "places"}
    if not table.same_places:
        nouns = {"origin": "origins", "destination": "destinations"}
    parts = [
        f"the {len(kept[dim]):,} largest of the {len(whole[dim]):,} {noun}"
        for dim, noun in nouns.items()
        if kept[dim] != whole[dim]
    ] + [
        f"the last {len(kept[dim]):,} of the {len(whole[dim]):,} values of {dim}"
        for dim in list(whole)[:-2]
        if kept[dim] != whole[dim]
    ]
    inside = np.ix_(*(table.flows[dim].to_index().isin(kept[dim]) for dim in whole))
    share = table.roughly[inside].sum() / table.roughly.sum()
    return (
        f"To keep this file small, this section shows only {words.listed(parts)}, with "
        f"{words.percent(share)} of the observed flow. The fit used the whole table."
    )
