from tomomet._store import opening

open_calibration = getattr(opening, "open_calibration", lambda path: None)
