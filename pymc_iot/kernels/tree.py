"""A basis of a transport problem, as a spanning tree.

Nodes 0..n-1 are rows and n..n+m-1 are columns, and each holds the flow on the arc to its parent.
Empty arcs always lead from a row up to a column (a strongly feasible tree, Cunningham 1976), which
rules out cycling.
"""

import numpy as np

from pymc_iot.kernels.common import Floats, Integers, kernel

PARENT, DEPTH, FIRST_CHILD, NEXT, PREVIOUS, ORDER = range(6)
NONE = -1


@kernel
def attach(tree: Integers, node: int, parent: int) -> None:
    sibling = tree[parent, FIRST_CHILD]
    tree[node, PARENT] = parent
    tree[node, NEXT] = sibling
    tree[node, PREVIOUS] = NONE
    if sibling != NONE:
        tree[sibling, PREVIOUS] = node
    tree[parent, FIRST_CHILD] = node


@kernel
def _detach(tree: Integers, node: int) -> None:
    before, after = tree[node, PREVIOUS], tree[node, NEXT]
    if before == NONE:
        tree[tree[node, PARENT], FIRST_CHILD] = after
    else:
        tree[before, NEXT] = after
    if after != NONE:
        tree[after, PREVIOUS] = before


@kernel
def refresh(tree: Integers, potential: Floats, cost: Floats, top: int) -> None:
    """Recompute depths and potentials from `top` downwards."""
    n = cost.shape[0]
    tree[0, ORDER] = top
    done, queued = 0, 1
    while done < queued:
        node = tree[done, ORDER]
        done += 1
        parent = tree[node, PARENT]
        if parent != NONE:
            tree[node, DEPTH] = tree[parent, DEPTH] + 1
            potential[node] = cost[min(node, parent), max(node, parent) - n] - potential[parent]
        child = tree[node, FIRST_CHILD]
        while child != NONE:
            tree[queued, ORDER] = child
            queued += 1
            child = tree[child, NEXT]


@kernel
def pivot(tree: Integers, flow: Floats, n: int, row: int, column: int) -> int:
    """Bring an arc into the tree, and return the top of the subtree that moved."""
    row_side, column_side = NONE, NONE
    row_room, column_room = np.inf, np.inf
    left, right = row, column
    while left != right:
        if tree[left, DEPTH] > tree[right, DEPTH]:
            if left < n and flow[left] < row_room:
                row_side, row_room = left, flow[left]
            left = tree[left, PARENT]
        else:
            if right >= n and flow[right] <= column_room:
                column_side, column_room = right, flow[right]
            right = tree[right, PARENT]
    apex = left
    moved = min(row_room, column_room)
    for node, change in ((row, -moved), (column, moved)):
        while node != apex:
            flow[node] += change if node < n else -change
            node = tree[node, PARENT]

    # The last blocking arc round the cycle leaves, and the path up to it is reversed.
    if column_room <= row_room:
        top, parent, leaving = column, row, column_side
    else:
        top, parent, leaving = row, column, row_side
    node = top
    while parent != leaving:
        old_parent = tree[node, PARENT]
        _detach(tree, node)
        attach(tree, node, parent)
        flow[node], moved = moved, flow[node]
        parent, node = node, old_parent
    return top
