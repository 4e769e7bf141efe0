"""MoMET. `fixed.py` is the paper's estimator, and `automatic.py` the default."""
