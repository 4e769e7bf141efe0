"""``tomomet run``."""

import gc
import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table

from tomomet._cli.console import err, out
from tomomet._errors import ChangedSettingsError, TomometError, with_message
from tomomet._findings import TomometWarning
from tomomet._jit.cache_folder import keep_compilations
from tomomet._stages import Stage

if TYPE_CHECKING:
    from tomomet._workflows.summary import RunSummary

TIMED_STAGES = (Stage.CALIBRATING, Stage.COMPILING)


def run(
    campaigns: Annotated[list[Path], typer.Argument(metavar="CAMPAIGN.yaml...", help="One or more campaign files.")],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Start again, replacing the map store and the exports.")
    ] = False,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a key for this run, as in multilook.window=[30,4]."),
    ] = None,
    into: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Put every output there. Of several campaigns, each gets a folder in it."),
    ] = None,
) -> None:
    """Make the maps of each campaign file. After a stop, the same command continues."""
    keep_compilations()
    if len(campaigns) == 1:
        show_run(campaigns[0], overwrite, changes or (), into)
        return
    written: dict[str, Path] = {}
    results: list[tuple[Path, RunSummary | None, int]] = []
    for campaign, folder in zip(campaigns, _own_folders(campaigns, into), strict=True):
        out.print(str(campaign), style="bold")
        summary = None
        with _counting_warnings() as warned:
            try:
                _check_not_written(campaign, changes or (), folder, written)
                summary = show_run(campaign, overwrite, changes or (), folder)
                written |= {os.path.realpath(str(path)): campaign for path in (summary.path, *summary.exports)}
            except Exception as error:  # A night's other campaigns must not depend on this one.
                kind = "" if isinstance(error, TomometError | OSError) else f"{type(error).__name__}: "
                err.print(f"Error: {kind}{error}", style="red")
        results.append((campaign, summary, len(set(map(str, warned)))))
        out.print()
    _print_table(results)
    if any(summary is None for _, summary, _ in results):
        raise typer.Exit(1)


def show_run(
    campaign: Path, overwrite: bool = False, changes: Sequence[str] = (), into: Path | None = None
) -> "RunSummary":
    """Run one campaign with a progress bar, and print its summary."""
    gc.set_threshold(100_000)  # At the default of 700, collecting takes a fifth of the time that imports do.
    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[count]}")
    bar = Progress(
        *columns, TimeElapsedColumn(), TimeRemainingColumn(), console=err, transient=True, disable=not err.is_terminal
    )
    task = bar.add_task("Starting", total=None, count="")
    logged: tuple[Stage, int] | None = None
    since = time.perf_counter()

    def show(stage: Stage, done: int, total: int) -> None:
        nonlocal task, logged, since
        step = stage, 10 * done // max(total, 1)
        if not logged or stage != logged[0]:
            if logged and logged[0] in TIMED_STAGES:
                err.print(f"{logged[0]} took {time.perf_counter() - since:.1f} s")
            since = time.perf_counter()
            bar.remove_task(task)
            task = bar.add_task(stage, total=total or None, completed=done, count="")
        bar.update(task, completed=done, count=f"{done:,} of {total:,}" if total else "")
        if total and step != logged and not err.is_terminal:  # A log file gets a line every tenth of the way.
            err.print(f"{stage}: {done:,} of {total:,}")
        logged = step

    try:
        with bar:
            from tomomet._config.loading import load_campaign
            from tomomet._workflows.run import run_campaign

            summary = run_campaign(campaign, overwrite, show, err.print, load_campaign(campaign, changes, into))
    except KeyboardInterrupt:
        err.print("Stopped. Finished tiles are kept: run the same command again, without --overwrite, to continue.")
        raise SystemExit(130) from None
    except TomometError as error:
        if overwrite and logged and logged[0] in (*TIMED_STAGES, Stage.TILES, Stage.EXPORTING):
            raise with_message(error, f"{error} Leave out --overwrite to keep the finished tiles.") from error
        if changes and into is None and isinstance(error, ChangedSettingsError):
            raise with_message(error, f"{error} To keep both, add --into FOLDER.") from error
        raise
    _print_summary(summary)
    return summary


def _own_folders(campaigns: list[Path], into: Path | None) -> list[Path | None]:
    """Each is named after as much of its campaign's path as tells it from the others."""
    if into is None:
        return [None] * len(campaigns)
    paths = [Path(os.path.abspath(campaign)) for campaign in campaigns]
    shared = os.path.commonpath([path.parent for path in paths])
    return [into / path.relative_to(shared).with_suffix("") for path in paths]


def _check_not_written(campaign: Path, changes: Sequence[str], into: Path | None, written: dict[str, Path]) -> None:
    """With --overwrite, a later file that names the same output would otherwise replace an earlier one's results."""
    from tomomet._config.loading import load_campaign

    output = load_campaign(campaign, changes, into).output
    taken = written | {os.path.dirname(path): earlier for path, earlier in written.items() if path.endswith(".tif")}
    for path in (output.path, output.geotiff, output.report):
        if path and (earlier := taken.get(os.path.realpath(path))) and not earlier.samefile(campaign):
            raise TomometError(f"{campaign}: {path} is also an output of {earlier}. Give each campaign its own.")


def _print_summary(summary: "RunSummary") -> None:
    if summary.processed:
        resumed = f" (the other {summary.pixels - summary.processed:,} were done before)"
        out.print(
            f"Processed {summary.processed:,} pixels{resumed if summary.processed < summary.pixels else ''} "
            f"in {summary.seconds:.1f} s on {summary.device}: {summary.processed / summary.seconds:,.0f} pixels/s"
        )
    else:
        out.print(f"All {summary.pixels:,} pixels were done before")
    out.print(f"Flagged:  {_describe_flags(summary.flagged, summary.flags, 'the pixels')}")
    if summary.forest_flagged is not None:
        out.print(f"Flagged:  {_describe_flags(summary.forest_flagged, summary.forest_flags, 'the forest pixels')}")
    out.print(f"Maps:     {summary.path}")
    geotiffs = [path for path in summary.exports if path.suffix == ".tif"]
    if geotiffs:
        out.print(f"GeoTIFFs: {geotiffs[0].parent}")
    for report in (path for path in summary.exports if path.suffix not in (".tif", ".qml")):
        out.print(f"Report:   {report}")
    for note in summary.notes:
        out.print(note)
    for finding in summary.findings:
        err.print(f"Warning: {finding}", style="yellow")


def _describe_flags(flagged: float, shares: Mapping[str, float], whose: str) -> str:
    commonest = ", ".join(f"{word} {share:.1%}" for word, share in list(shares.items())[:3])
    return f"{flagged:.1%} of {whose}{f' ({commonest})' if commonest else ''}"


def _print_table(results: list[tuple[Path, "RunSummary | None", int]]) -> None:
    """One row for each campaign, with the number of its warnings."""
    has_forest = any(summary and summary.forest_flagged is not None for _, summary, _ in results)
    forest = ["forest flagged"] * has_forest
    table = Table("campaign", "result", "pixels", "flagged", *forest, "pixels/s", "warnings", box=None)
    table.columns[0].overflow = "fold"
    for campaign, summary, warned in results:
        if summary is None:
            table.add_row(str(campaign), "failed")
            continue
        shares = [summary.flagged, *[summary.forest_flagged] * has_forest]
        table.add_row(
            str(campaign),
            "done" if summary.processed else "done before",
            f"{summary.pixels:,}",
            *("" if share is None else f"{share:.1%}" for share in shares),
            f"{summary.processed / summary.seconds:,.0f}" if summary.processed else "",
            str(warned + len(summary.findings) or ""),
        )
    out.print(table, soft_wrap=False)


@contextmanager
def _counting_warnings() -> Iterator[list[Warning | str]]:
    """They are shown as before, and each campaign's anew."""
    seen: list[Warning | str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def count(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            seen.extend([message] * issubclass(category, TomometWarning))
            show(message, category, *place, **more)

        warnings.showwarning = count
        yield seen
