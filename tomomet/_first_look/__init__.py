"""What `inspect` shows of a stack, and the campaign file that `init` writes for it."""
