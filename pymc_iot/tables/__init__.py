"""Files and data frames to labelled tables and graphs.

`formats` turns bytes into a grid of cells, `layouts` finds the entries in the grid, and `checks`
makes a table of them. `text` knows what words mean.
"""

from pymc_iot.tables.attributes import read_attributes
from pymc_iot.tables.coordinates import read_coordinates
from pymc_iot.tables.covariates import read_covariates
from pymc_iot.tables.flows import read_flows
from pymc_iot.tables.graphs import read_graph
from pymc_iot.tables.writing import write_csv

__all__ = [
    "read_attributes",
    "read_coordinates",
    "read_covariates",
    "read_flows",
    "read_graph",
    "write_csv",
]
