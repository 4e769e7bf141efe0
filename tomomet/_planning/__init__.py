"""What is settled before any tile: the inputs, the survey, the recipe and the layout of the maps."""
