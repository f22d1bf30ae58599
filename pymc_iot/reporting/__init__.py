"""Plots, the summary table and the HTML report."""
