"""From a stack to its maps: the plan of a run, and the way of each tile through the device."""
