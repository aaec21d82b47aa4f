"""Observations, likelihoods, calibration, posteriors and sensitivity."""
