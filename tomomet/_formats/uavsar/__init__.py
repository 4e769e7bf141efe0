"""JPL UAVSAR SLC stacks."""
