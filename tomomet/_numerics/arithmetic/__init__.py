"""Small-array arithmetic that knows nothing of radar."""
