"""What is learnt from finished maps: warnings, height profiles, and the comparison with a reference."""
