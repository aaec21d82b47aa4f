"""Plots, data frames and the HTML report."""
