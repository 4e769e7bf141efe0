"""Putting a stack together from named arrays or from a series of files, for the formats that have no fixed layout."""
