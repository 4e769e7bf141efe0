"""The stack layout that every format returns, and its checks."""
