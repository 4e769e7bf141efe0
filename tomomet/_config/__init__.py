"""The campaign file: its pydantic model, and how it is read and written."""
