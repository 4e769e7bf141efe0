"""A run from its campaign file to its exports, and `process`."""
