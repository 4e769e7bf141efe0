"""One module or folder for each input format. `table.py` lists them, and says how to add one."""
