"""One invented table, and ways to lay it out. No two cells are equal, so any mix-up shows."""

import numpy as np

PLACES = ["Alba", "Brig", "Cora", "Dune"]
CODES = ["AT", "BE", "CZ", "DK"]
FLOWS = np.array([[0, 1200, 35, 7], [15400, 0, 60, 12], [2210, 48, 0, 3], [91, 5234, 6, 0]])
HEADER = ",".join(PLACES)
ARRIVALS = ",".join(map(str, FLOWS.sum(axis=0)))
DEPARTURES = ",".join(map(str, FLOWS.sum(axis=1)))


def pairs(line="{o},{d},{v}", places=PLACES):
    """A line for each pair: labels o and d, numbers i and j, the flow v and its double w."""
    return "".join(
        line.format(o=places[i], d=places[j], i=i + 1, j=j + 1, v=flow, w=2 * flow) + "\n"
        for (i, j), flow in np.ndenumerate(FLOWS)
        if i != j
    )


def matrix(line="{p},{cells}", *, cell="{v}", diagonal="0", sep=",", places=PLACES, flipped=False):
    """A line for each place p, with its code, number i, cells and their total."""
    lines = []
    for i, row in enumerate(FLOWS.T if flipped else FLOWS):
        cells = [diagonal if i == j else cell.format(v=v, w=2 * v) for j, v in enumerate(row)]
        fields = {"p": places[i], "code": CODES[i], "i": i + 1, "total": row.sum()}
        lines.append(line.format(cells=sep.join(cells), **fields) + "\n")
    return "".join(lines)


LONG = "origin,destination,flow\n" + pairs()
WIDE = f",{HEADER}\n" + matrix()


def assert_is_the_table(flows, places=PLACES):
    assert flows.dims == ("origin", "destination")
    assert flows.dtype == np.float64
    assert flows["origin"].values.tolist() == flows["destination"].values.tolist()
    assert sorted(flows["origin"].values) == sorted(places)
    moves = ~np.eye(len(places), dtype=bool)
    values = flows.sel(origin=places, destination=places).values
    np.testing.assert_array_equal(values[moves], FLOWS[moves])
