"""`ihqsp view`: a local web page for a scan, a finished image, or the folder of `ihqsp watch`."""

import argparse
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ihqsp.engine.errors import InputError
from ihqsp.runtime import rules
from ihqsp.runtime.commands.console import SUCCESS, notify
from ihqsp.runtime.commands.options import OF_ONE_RUN, add_flags, flag_type
from ihqsp.runtime.options import Options
from ihqsp.runtime.registry import require_library

if TYPE_CHECKING:
    from ihqsp.runtime.viewer.pages import Page

_PORT = rules.whole(0)._replace(expected="from 0 to 65535", holds=lambda port: 0 <= port < 2**16)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scan", type=Path, metavar="SCAN", help="a scan, an image, or the -o folder of ihqsp watch")
    add(
        "-o",
        "--output",
        dest="results",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="the folder in which the page may write new files (default: this one)",
    )
    add("--port", type=flag_type(_PORT), default=0, help="on 127.0.0.1 (default: any free one)")
    add("--no-browser", action="store_true", help="only print the page's address")
    add_flags(parser, Options, but=(*OF_ONE_RUN, "scheduler"))


def run(args: argparse.Namespace) -> int:
    require_library("aiohttp", "ihqsp view")
    import asyncio
    import threading
    import webbrowser

    from ihqsp.runtime.viewer.server import serve

    def announce(address: str) -> None:
        print(address, flush=True)
        port = address.split(":")[2].partition("/")[0]
        notify(
            f"Ctrl-C stops. From another machine, first run: ssh -L {port}:127.0.0.1:{port} HOST"
        )
        if not args.no_browser:
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    with closing(_open_page(args)) as page, suppress(KeyboardInterrupt):
        asyncio.run(serve(page, args.port, announce))
    return SUCCESS


def _open_page(args: argparse.Namespace) -> "Page":
    from ihqsp.runtime.live.journal import JOURNAL
    from ihqsp.runtime.viewer.pages import ImagePage, WatchPage
    from ihqsp.runtime.viewer.tuning import TuningPage
    from ihqsp.runtime.write.mirror import refuse_mirrored
    from ihqsp.runtime.write.record import read_record
    from ihqsp.runtime.write.targets import plan_targets

    options = Options.part_of(args)
    plan_targets([args.scan], options)
    if (args.scan / JOURNAL).is_file():
        return WatchPage(args.scan)
    if record := read_record(args.scan):
        return ImagePage(args.scan, record)
    refuse_mirrored(args.scan)
    if not args.results.is_dir():
        raise InputError(f"-o {args.results} should be a folder that exists")
    return TuningPage(args.scan, options, args.results)
