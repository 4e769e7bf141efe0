"""Comparing the maps with lidar or field plots, and adjusting them to those."""
