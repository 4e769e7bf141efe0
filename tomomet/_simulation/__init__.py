"""Simulated stacks with known answers."""
