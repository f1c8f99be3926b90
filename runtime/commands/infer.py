"""`ihqsp-infer`: sinograms in, images out."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ihqsp.engine.errors import InputError
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.commands.console import BAD_INPUT, SUCCESS, Parser, notify, run_command
from ihqsp.runtime.commands.options import add_flags
from ihqsp.runtime.messages import Message
from ihqsp.runtime.options import Options
from ihqsp.runtime.progress import ProgressDisplay

if TYPE_CHECKING:
    from ihqsp.runtime.result import Result


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        prog="ihqsp-infer",
        usage="%(prog)s SINOGRAM [SINOGRAM ...] [-o IMAGE] [options]",
        description="Reconstruct CT images from sparse-view sinograms.",
        epilog="To try it: ihqsp simulate -o sinogram.npy && ihqsp-infer sinogram.npy -o image.png",
        allow_abbrev=False,  # an abbreviation would break when a flag is added
    )
    kinds = (
        "NumPy, MATLAB, HDF5, NeXus, TIFF, MRC, DICOM, a folder of pictures, text, raw binary, "
        "Nikon, Zeiss, SkyScan or Waygate"
    )
    parser.add_argument("sinograms", nargs="+", type=Path, metavar="SINOGRAM", help=kinds)
    add_flags(parser, Options)
    args = parser.parse_intermixed_args(argv)
    return run_command(lambda: _with_progress(args.sinograms, Options.part_of(args)))


def _with_progress(sources: list[Path], options: Options) -> int:
    with closing(ProgressDisplay()) as display:
        return _infer(sources, options, Clock(display, options.profile is not None))


def _infer(sources: list[Path], options: Options, clock: Clock) -> int:
    with clock.step("import"):
        from ihqsp.runtime.pipeline import open_workers
        from ihqsp.runtime.write.targets import plan_targets
    if options.sweep:
        return _sweep(sources, options, clock)
    with clock.step("check"):
        targets: Any = plan_targets(sources, options, always_writes=True)
    failed = 0
    with open_workers(options, clock, notify) as workers:
        if len(sources) == 1:
            infer_one(sources[0], targets[0], options, workers, clock)
        else:  # one bad file does not lose the others
            from ihqsp.runtime.jobs.ledger import Ledger

            ledger = Ledger(targets[0].path, options.resume)
            for source, target in zip(sources, targets, strict=True):
                try:
                    infer_one(source, target, options, workers, clock, source, ledger)
                except InputError as error:
                    notify(f"{source}: error: {error}")
                    failed += 1
            if failed:
                notify(f"error: {failed} of {len(sources)} inputs failed")
            ledger.close([target.path for target in targets])
    if options.profile and failed < len(sources):
        clock.profile.save(options.profile)
        print(f"{clock.profile}\nwrote {options.profile}: open it in Perfetto")
    return BAD_INPUT if failed else SUCCESS


def _sweep(sources: list[Path], options: Options, clock: Clock) -> int:
    from ihqsp.runtime.pipeline import run_sweep

    if len(sources) > 1:
        raise InputError("--sweep draws one scan. Give it one input at a time.")
    source = sources[0].absolute()
    output = options.output or str(source.with_name(f"{source.stem}_sweep.png"))
    sweep = run_sweep(sources[0], replace(options, output=output), notify, clock)
    print(f"{sweep}\nwrote {output}")
    return SUCCESS


def infer_one(
    source: Any,
    target: Any,
    options: Options,
    workers: Any,
    clock: Clock,
    name: object = None,
    ledger: Any = None,
    messages: Sequence[Message] = (),
) -> None:
    """One of several scans has a `name`, which starts each of its messages."""
    from ihqsp.runtime.pipeline import open_job, run

    prefix, start_s = (f"{name}: ", clock.elapsed_s) if name else ("", 0.0)
    opened = open_job(source, options, workers, target, lambda line: notify(prefix + line), clock)
    with opened as (scan, make_plan):
        for message in messages:
            scan.notify(message)
        job = ledger and ledger.describe(scan, options, str(workers.load(scan.scanner)), target)
        if ledger and ledger.has(job, target.path):
            print(f"kept {target.path}: it was already finished")
            return
        result = run(make_plan(), options, target, keeps_image=False)
    if ledger:
        ledger.add(job, target.path)
    print(
        f"wrote {target.path}: {_summary(result, options, clock.elapsed_s - start_s)}", flush=True
    )
    for path in filter(None, (options.uncertainty, options.report, options.record)):
        print(f"wrote {path}")


def _summary(result: "Result", options: Options, seconds: float) -> str:
    method = options.model.name if options.model else options.method
    place = f" ({result.device})" * (result.backend != "cpu") + " cluster" * bool(options.scheduler)
    return result.describe(f"{method} on {result.backend}{place}, {seconds:.2f} s")
