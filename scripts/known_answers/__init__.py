"""Simulated inputs and slow reference estimators, which the studies and the tests share."""
