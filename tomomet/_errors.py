"""What tomomet raises and warns when the user can mend the cause."""


class TomometError(ValueError):
    """Bad input or a failed run. The message names the file, the cause and the fix."""


class TomometWarning(UserWarning):
    """Something that does not stop the work but may spoil its result."""
