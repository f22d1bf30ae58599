"""Files to labelled tables and graphs."""

from pymc_iot.tables.tidy import read_coordinates, read_covariates, read_flows, read_graph
from pymc_iot.tables.writing import write_csv

__all__ = ["read_coordinates", "read_covariates", "read_flows", "read_graph", "write_csv"]
