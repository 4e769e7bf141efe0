"""The stacks of a site, and their maps on one grid.

`discovery.py` finds the stacks, `inventory.py` chooses among them, and `records.py` says in the store what became of
each. A stack has pixels, and the mosaic has cells. `build.py` takes the finished stacks through these steps:

1. `site_grid.py` chooses the cells, and `placing.py` links each stack's pixels to them.
2. `overlaps.py` compares the stacks where they overlap, and solves for each one's offset, sign and excess error.
3. `checking.py` decides from that which stacks are left out, and what to warn of.
4. `layer.py` averages one stack's pixels in each cell, and `merging.py` averages the stacks, one tile at a time.

The formulas of the weights and the errors are in `pooling.py`, whose docstring lists every term.
"""
