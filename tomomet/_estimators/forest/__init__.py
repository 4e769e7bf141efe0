"""Ground and canopy apart. `kernel.py` shows the steps, and `prior.py` holds every assumption about forests."""
