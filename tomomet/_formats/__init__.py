"""One module or folder a format, each returning the stack layout. `table.py` lists them."""
