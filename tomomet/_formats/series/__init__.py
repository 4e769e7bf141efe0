"""Stacks with one member a track, be the members files or variables."""
