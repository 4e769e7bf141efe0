"""Running a function of one pixel over many pixels, fast. No formula depends on what is done here.

`pixelwise.py` is the way in, and the only part that the formulas use. It works like a small compiler:

1. `program.py` reads the function's trace, JAX's list of its operations. `operations.py` turns each operation into a
   node of the graph that `graph.py` defines, and `control_flow.py` does the same for loops and branches.
2. `storing.py` chooses the nodes whose values are kept in memory. All others are worked out where they are needed.
3. `passes.py` writes one JAX expression for each stored node, on arrays that have the pixels as their last axis.

A value is *per-pixel* if it differs from pixel to pixel, and *shared* if it does not.
"""
