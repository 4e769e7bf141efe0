"""Figures and the HTML report, made from a map store."""
