"""Tiles, devices and runs."""
