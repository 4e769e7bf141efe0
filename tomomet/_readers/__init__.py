"""One module a format, each returning the stack layout."""
