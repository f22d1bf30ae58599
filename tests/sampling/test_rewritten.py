"""What spares a fit its compilation never changes what is computed."""

from collections import deque

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_iot.backend import rewritten
from pymc_iot.backend.plain import Plain


def test_plain_loops_match_numpy():
    x, sizes = pt.dtensor3(), pt.lvector()

    def reductions(x):
        sums = [x.sum(axis) for axis in (None, 0, (0, 2), -1)] + [x.T.sum(1), 2 * x[0].sum()]
        return [*sums, (x > 0.2).all(0), (x > 0.9).any(2), (x > 0.5).sum(1)]

    outputs = [*reductions(x), *pt.split(x, sizes, n_splits=2, axis=1)]
    function = rewritten.compiled([x, sizes], outputs, 0)
    assert sum(isinstance(node.op, Plain) for node in function.maker.fgraph.apply_nodes) >= 5
    a = np.random.default_rng(0).random((2, 3, 4))
    found = function(a, np.array([1, 2]))
    for ours, theirs in zip(found, [*reductions(a), a[:, :1], a[:, 1:]], strict=True):
        np.testing.assert_allclose(ours, theirs, strict=True)
    with pytest.raises(ValueError, match="do not add up"):
        function(a, np.array([1, 1]))


def test_a_later_process_does_not_rewrite_the_same_graph(monkeypatch):
    def cube():
        monkeypatch.setattr(rewritten, "_recent", deque())
        x = pt.dscalar()
        return rewritten.compiled([x], [x**3], 1)(np.array(2.0))

    assert cube() == [8, 12]
    monkeypatch.delattr(pm, "compile")
    assert cube() == [8, 12]


def test_graphs_that_differ_are_kept_apart_and_a_users_op_is_not_kept():
    x, y = pt.dmatrix(), pt.dmatrix()
    graphs = [x - y, y - x, x + 1.0, x + 1.0000001, x.sum(0), x.sum(1), x[1:], x[:1], x[0], x.T]
    graphs += [x.astype("float32"), x.astype("int32"), pt.exp(x), pt.log(x), x.max(0), x.cumsum(0)]
    paths = {rewritten._path(0, [x, y], [graph]) for graph in graphs} - {None}
    assert len(paths) == len(graphs)
    assert rewritten._path(0, [x], [pytensor.OpFromGraph([y], [y + 1])(x)]) is None
