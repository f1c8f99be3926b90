"""`ihqsp watch`: follows a scanner that writes files."""

import argparse
import itertools
import os
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ihqsp.engine.errors import InputError
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.commands.console import BAD_INPUT, SUCCESS, notify
from ihqsp.runtime.commands.infer import infer_one
from ihqsp.runtime.commands.options import OF_ONE_RUN, add_flags, positive
from ihqsp.runtime.options import Options
from ihqsp.runtime.progress import ProgressDisplay

if TYPE_CHECKING:
    from ihqsp.runtime.live.arrivals import Arrival


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="where the scanner writes its scans")
    add(
        "-o",
        "--output",
        dest="results",
        type=Path,
        metavar="DIR",
        help="the folder for the images and the preview (default: FOLDER_images)",
    )
    add(
        "--idle",
        type=positive,
        default=10.0,
        metavar="SECONDS",
        help="a scan ends when it has the scanner's views, or after no file of it has changed "
        "for this long (default: 10)",
    )
    add("--once", action="store_true", help="reconstruct the scans that are there now, and stop")
    add_flags(parser, Options, but=OF_ONE_RUN)


def run(args: argparse.Namespace) -> int:
    from ihqsp.engine.atomic import real_path, write_errors
    from ihqsp.runtime.jobs.identity import options_digest
    from ihqsp.runtime.live.follower import Follower
    from ihqsp.runtime.live.journal import JOURNAL, Journal
    from ihqsp.runtime.pipeline import open_workers
    from ihqsp.runtime.write.targets import claim

    folder = real_path(args.folder)
    if not folder.is_dir():
        raise InputError(f"cannot watch {args.folder}: there is no such folder")
    results = args.results or folder.with_name(f"{folder.name}_images")
    if real_path(results) == folder:
        raise InputError("the images would be taken for scans; give -o a folder of its own")
    options = replace(Options.part_of(args), output=f"{results}{os.sep}")
    settings, failed = options_digest(options), 0
    with write_errors(results):
        results.mkdir(exist_ok=True)
    with claim(results / JOURNAL), closing(ProgressDisplay()) as display:
        journal, clock = Journal(results, settings), Clock(display)
        follower = Follower(args.folder, results, options, journal)
        with open_workers(options, clock, notify) as workers:
            if not args.once:
                notify(f"watching {args.folder}; the images go to {results}. Ctrl-C stops.")
            scans = follower.look(0) if args.once else follower.follow(args.idle)
            for arrival, files, beside in scans:
                name, output, problem = arrival.source.name, None, ""
                try:
                    output = _reconstruct(arrival, workers, clock)
                except Exception as error:  # whatever one scan holds, the next is done
                    problem = "out of memory" if isinstance(error, MemoryError) else str(error)
                    notify(f"{name}: error: {problem}")
                    failed += 1
                journal.add(arrival, files, beside, output, problem)
    return BAD_INPUT if failed else SUCCESS


def _reconstruct(arrival: "Arrival", workers: Any, clock: Clock) -> str:
    from ihqsp.runtime.registry import WRITERS
    from ihqsp.runtime.write.targets import plan_targets

    name, (data, options, messages) = arrival.source.name, arrival.job()
    suffix = WRITERS[options.format or "npy"].FORMAT.suffixes[0]
    # A scanner may use a name again, when the earlier scan's frames are gone.
    stems = (f"{name}_{count}" if count > 1 else name for count in itertools.count(1))
    paths = (Path(options.output or "", f"{stem}_image{suffix}") for stem in stems)
    path = next(path for path in paths if not os.path.lexists(path))
    options = replace(options, output=str(path))
    (target,) = plan_targets([data], options)
    infer_one(data, target, options, workers, clock, name, messages=messages)
    return path.name
