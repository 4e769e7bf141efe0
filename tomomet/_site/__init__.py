"""A campaign of many stacks: finding them, running each, and making their mosaic."""
