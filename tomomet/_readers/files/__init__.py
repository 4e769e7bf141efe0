"""Access to kinds of file: rasters, binary arrays, tables and vector files."""
