"""``tomomet run``."""

import gc
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table

from tomomet._cli.compilations import keep_compilations
from tomomet._cli.console import err, out
from tomomet._errors import TomometError

if TYPE_CHECKING:
    from tomomet._run.summary import RunSummary

TIMED_STAGES = ("Calibrating", "Compiling")


def run(
    campaigns: Annotated[list[Path], typer.Argument(metavar="CAMPAIGN.yaml...", help="One or more campaign files.")],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Start again, replacing the map store and the exports.")
    ] = False,
) -> None:
    """Make the maps of each campaign file. After a stop, the same command continues."""
    keep_compilations()
    if len(campaigns) == 1:
        show_run(campaigns[0], overwrite)
        return
    table = Table("campaign", "result", "pixels", "flagged", "pixels/s", box=None)
    table.columns[0].overflow = "fold"
    written: dict[str, Path] = {}
    failed = 0
    for campaign in campaigns:
        out.print(str(campaign), style="bold")
        try:
            _check_not_written(campaign, written)
            summary = show_run(campaign, overwrite)
        except Exception as error:  # A night's other campaigns must not depend on this one.
            kind = "" if isinstance(error, TomometError | OSError) else f"{type(error).__name__}: "
            err.print(f"Error: {kind}{error}", style="red")
            table.add_row(str(campaign), "failed")
            failed += 1
        else:
            written |= {os.path.realpath(str(path)): campaign for path in (summary.path, *summary.exports)}
            rate = f"{summary.processed / summary.seconds:,.0f}" if summary.processed else ""
            result = "done" if summary.processed else "done before"
            table.add_row(str(campaign), result, f"{summary.pixels:,}", f"{summary.flagged:.1%}", rate)
        out.print()
    out.print(table, soft_wrap=False)
    if failed:
        raise typer.Exit(1)


def show_run(campaign: Path, overwrite: bool = False) -> "RunSummary":
    """Run one campaign with a progress bar, and print its summary."""
    gc.set_threshold(100_000)  # At the default of 700, collecting takes a fifth of the time that imports do.
    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[count]}")
    bar = Progress(
        *columns, TimeElapsedColumn(), TimeRemainingColumn(), console=err, transient=True, disable=not err.is_terminal
    )
    task = bar.add_task("Starting", total=None, count="")
    logged: tuple[str, int] | None = None
    since = time.perf_counter()

    def show(stage: str, done: int, total: int) -> None:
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
            from tomomet._run.run import run_campaign

            summary = run_campaign(campaign, overwrite, show, err.print)
    except KeyboardInterrupt:
        err.print("Stopped. Finished tiles are kept: run the same command again, without --overwrite, to continue.")
        raise SystemExit(130) from None
    except TomometError as error:
        if overwrite and logged and logged[0] in (*TIMED_STAGES, "Tiles", "Exporting"):
            raise TomometError(f"{error} Leave out --overwrite to keep the finished tiles.") from error
        raise
    _print_summary(summary)
    return summary


def _check_not_written(campaign: Path, written: dict[str, Path]) -> None:
    """With --overwrite, a later file that names the same output would otherwise replace an earlier one's results."""
    from tomomet._settings.loading import load_campaign

    output = load_campaign(campaign).output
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
    commonest = ", ".join(f"{word} {share:.1%}" for word, share in list(summary.flags.items())[:3])
    out.print(f"Flagged:  {summary.flagged:.1%} of the pixels{f' ({commonest})' if commonest else ''}")
    out.print(f"Maps:     {summary.path}")
    geotiffs = [path for path in summary.exports if path.suffix == ".tif"]
    if geotiffs:
        out.print(f"GeoTIFFs: {geotiffs[0].parent}")
    for report in summary.exports[len(geotiffs) :]:
        out.print(f"Report:   {report}")
    for finding in summary.findings:
        err.print(f"Warning: {finding}", style="yellow")
