"""A tile on the device: the jitted function, compiling it, and the transfers."""
