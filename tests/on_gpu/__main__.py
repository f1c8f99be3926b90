"""Builds the libraries, proves them on this machine's GPU, and prints a summary."""

import argparse
import fcntl
import os
import shutil
import signal
import sys
import time
import tomllib
from datetime import UTC, datetime
from pathlib import Path

from tests.on_gpu import PACKAGES, ROOT, SEARCH_PATH, WORK, parts, record
from tests.on_gpu.card import Card, find_card
from tests.on_gpu.runner import FAILED, Runner
from tests.on_gpu.summary import REHEARSAL, summarise

RECORD = ROOT / "docs" / "data" / "gpu.json"
REHEARSED_CARD = Card("none", 90)
SPARE_S = 5  # of the deadline, for make, Python's start and the summary
_LOG_BYTES_EACH = 400_000


def parse(words):
    parser = argparse.ArgumentParser(prog="python -m tests.on_gpu", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", help=f"default: all of {', '.join(parts.NAMES)}")
    add("--kit", type=Path, help="the folder that `make gpu-kit` wrote")
    add("--logs", type=Path, default=WORK / "logs", help="a folder for the logs and the results")
    add("--minutes", type=float, help="the deadline. Default: 8 for a GPU with a kit, or else 60")
    add("--rehearse", choices=("small", "real"), help="run on the CPU, with these sizes")
    args = parser.parse_intermixed_args(words)
    if unknown := [name for name in args.parts if name not in parts.NAMES]:
        parser.error(f"there is no part {', '.join(unknown)}; use {', '.join(parts.NAMES)}")
    if args.kit and not (args.kit / "made-for.txt").is_file():
        parser.error(f"{args.kit} is no kit; `make gpu-kit` makes one")
    if args.minutes is None:
        args.minutes = parts.MINUTES if args.kit and not args.rehearse else 60
    if not args.minutes > 0:
        parser.error("--minutes must be above 0")
    return args


def environment_of_parts(args):
    def joined(*paths):
        return os.pathsep.join(filter(None, paths))

    # Many processes import the same packages. And make's own jobs must not limit the build.
    unwanted = "PYTHONDONTWRITEBYTECODE", "PYTEST_ADDOPTS", "MAKEFLAGS", "MFLAGS"
    toolkit = f"{os.environ.get('CUDA_HOME', '/usr/local/cuda')}/bin"
    return {name: value for name, value in os.environ.items() if name not in unwanted} | {
        "PATH": joined(os.environ.get("PATH"), str(Path(sys.executable).parent), toolkit),
        "PYTHONPATH": joined(SEARCH_PATH, os.environ.get("PYTHONPATH")),
        "PYTHONUNBUFFERED": "1",
        "OMP_WAIT_POLICY": "PASSIVE",  # parts share the cores
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "IHQSP_CACHE_DIR": str(WORK / "cache"),
        "IHQSP_REHEARSED_SIZES": args.rehearse or "",
    }


class Results:
    """Saves each part's result as it comes. Only a real GPU's go into the record."""

    def __init__(self, card, logs):
        self._logs, self._is_real = logs, card is not REHEARSED_CARD
        self._earlier = record.read_runs(RECORD) if self._is_real else []
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        self.run = {
            "card": card.name,
            **({} if self._is_real else {"is_rehearsal": True}),
            "date": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
            "source": record.source_digest(),
            "versions": {"ihqsp": project["version"]},
            "parts": {},
        }
        logs.mkdir(parents=True, exist_ok=True)
        (logs / "log.txt").write_text("")

    def add(self, name, result, log):
        print(f"{name}: {result.verdict} after {result.seconds:.0f} s", flush=True)
        record.add_result(self.run, name, result)
        runs = record.merged(self._earlier, self.run)
        for path in [self._logs / "results.json"] + [RECORD] * self._is_real:
            record.write_runs(path, runs)
        text = log.read_bytes() if log else b""
        if len(text) > 2 * _LOG_BYTES_EACH:
            text = text[:_LOG_BYTES_EACH] + b"\n[...]\n" + text[-_LOG_BYTES_EACH:]
        with (self._logs / "log.txt").open("ab") as file:
            file.write(f"\n######## {name}: {result.verdict}\n".encode() + text)
        (self._logs / "summary.txt").write_text(self.summary() + "\n")

    def summary(self, *remarks):
        footer = [f"The logs and results.json are in {self._logs}.", *remarks]
        if self._is_real:
            runs = record.merged(self._earlier, self.run)[:-1]
            kept = [
                name for run in runs if run["card"] == self.run["card"] for name in run["parts"]
            ]
            footer.append(f"docs/data/{RECORD.name} is written.")
            footer += [f"It keeps this card's earlier results of {', '.join(kept)}."] * bool(kept)
        return summarise(self.run, footer)


def run_parts(args, card, results, start_s):
    for folder in (PACKAGES, WORK / "parts"):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
    at_once = max(len(os.sched_getaffinity(0)) // 2, 1)
    runner = Runner(WORK / "parts", environment_of_parts(args), results.add, at_once)
    stages = parts.plan(args.parts, args.kit and args.kit.resolve(), card.capability, args.minutes)
    handlers = {
        number: signal.signal(number, lambda *_: runner.interrupt("the run was interrupted"))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    }
    try:
        runner.run(stages, start_s + 60 * args.minutes - SPARE_S)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        print("\n" + results.summary(f"The run took {time.monotonic() - start_s:.0f} s."))
    return int(any(result.verdict == FAILED for result in runner.results.values()))


def main(words):
    start_s, args = time.monotonic(), parse(words)
    if not (card := REHEARSED_CARD if args.rehearse else find_card()):
        print("This machine has no NVIDIA GPU, so nothing was installed and no test ran.")
        return 0
    print(REHEARSAL if args.rehearse else f"Testing on {card.name}.", flush=True)
    WORK.mkdir(parents=True, exist_ok=True)
    with (WORK / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            results = Results(card, args.logs.resolve())
        except BlockingIOError:
            sys.exit(f"error: another run is using {WORK}; wait for it")
        except (OSError, ValueError) as error:
            sys.exit(f"error: {error}")
        return run_parts(args, card, results, start_s)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
