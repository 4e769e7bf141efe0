"""The campaign file: one validated model, and how it is read."""
