"""Simulation, equilibria, reproduction numbers and sweeps."""
