"""The maps of many stacks on one grid, and the check of their overlaps. `build.py` lists the steps."""
