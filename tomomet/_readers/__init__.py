"""From the user's files to a stack in the stack layout. `opening.py` has the steps."""
