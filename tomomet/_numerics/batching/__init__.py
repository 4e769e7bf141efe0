"""Running a function of one pixel on many, fast. No formula lives here."""
