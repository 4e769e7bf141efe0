"""All guessing of what a user's arrays and files are: their roles, their axes and their order in time."""
