"""Costs, allocation, schedules and health economics."""
