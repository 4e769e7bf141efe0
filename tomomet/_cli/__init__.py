"""The command line. It only parses and prints, and imports heavy libraries inside the commands."""
