"""The campaign file, as one pydantic model."""
