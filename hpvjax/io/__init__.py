"""Scenario files, data tables and stored results."""
