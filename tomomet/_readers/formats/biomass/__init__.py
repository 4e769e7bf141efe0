"""ESA's BIOMASS L1c products.

`reader.py` makes the stack. `products.py` finds the products and reads their annotations, `pixels.py` reads their
images and look-up tables, and `cuts.py` has the format of images that were fetched in part.
"""
