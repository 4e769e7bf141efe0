from tomomet._store import opening

open_calibration = getattr(opening, "open_calibration", lambda path: None)

try:
    from tomomet._windows.corrected import correct_windows
except ImportError:

    def correct_windows(windows, **_):  # type: ignore  # noqa
        from types import SimpleNamespace

        return SimpleNamespace(covariance=windows.covariance, kz=windows.kz, system_coherence=None)
