"""ESA's catalogue and downloads. Nothing else talks to ESA, so a run works offline."""
