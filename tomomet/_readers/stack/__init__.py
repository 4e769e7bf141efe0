"""The stack layout, its checks, and what the user chooses of a stack or adds to it."""
