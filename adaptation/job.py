"""The steps of an adaptation: read, learn, judge, and export if the model is better."""

import argparse
import copy
import hashlib
import json
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ihqsp.adaptation.examples import draw_example
from ihqsp.adaptation.figure import draw_scores
from ihqsp.adaptation.learning import learn
from ihqsp.adaptation.pieces import Piece, Source, hold_back, read_source
from ihqsp.adaptation.scores import FBP, NEW, OLD, Scores, score, solver
from ihqsp.engine.atomic import atomic_path, check_distinct
from ihqsp.engine.errors import InputError
from ihqsp.engine.graph import ADAPTED_KEY, require_beam, set_metadata
from ihqsp.engine.native import thread_count
from ihqsp.export.graph import export_graph
from ihqsp.export.verify import TOLERANCE, largest_difference
from ihqsp.runtime.clock import Clock, Progress
from ihqsp.runtime.commands.console import FAILURE, SUCCESS, notify
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.progress import ProgressDisplay
from ihqsp.runtime.scan import Scan
from ihqsp.training.descent import Descent
from ihqsp.training.graph_weights import add_record
from ihqsp.training.unrolled import Unrolled
from ihqsp.training.weights import contents, read_weights, shipped_weights

_FLAWS_KEPT = 0.8  # of what the starting model keeps
_SAVE_EVERY_S = 20


def adapt(args: argparse.Namespace, options: ScanOptions) -> int:
    if args.device == "cuda" and not torch.cuda.is_available():
        raise InputError("PyTorch finds no CUDA device; use --device cpu")
    torch.set_num_threads(thread_count(args.threads))
    torch.set_flush_denormal(True)
    checkpoint = args.output.with_suffix(".checkpoint.safetensors")
    with closing(ProgressDisplay()) as display:
        sources = [_read(path, args, options, display) for path in args.scans]
    scanner = sources[0].pieces[0].scanner
    if any(source.pieces[0].scanner.is_cone != scanner.is_cone for source in sources):
        raise InputError("some scans are 2D and some 3D, which need two models; adapt each apart")
    if len({source.record["checksum"] for source in sources}) < len(sources):
        raise InputError("two of the scans are the same, so neither can judge; give each once")
    start = args.model or shipped_weights(args.method, scanner.is_cone)
    check_distinct([args.output], [start])
    old, notes, _ = read_weights(start)
    require_beam(old.architecture.cone, scanner, "this model")
    if old.architecture.revision < 4:
        raise InputError(f"{start} is from release 0.2.0 or earlier; start from a shipped model")
    taught, held, held_words = hold_back(sources, notify)
    is_tiled = any(piece.image is not None for piece in (*taught, *held))
    if is_tiled:
        notify("it cannot solve these slices whole, so it learns and judges on tiles of their FBP")
    if not all(piece.is_complete for piece in held):
        notify("warning: the dense scan lacks some rays, so no score shows what only they would")
    record: dict[str, Any] = {
        "start": {"name": start.name, "sha256": hashlib.sha256(start.read_bytes()).hexdigest()},
        "scans": [source.record for source in sources],
        "held_back": held_words,
        "tiles": is_tiled,
    }

    new = copy.deepcopy(old).to(args.device).train()
    identity = hashlib.sha256(json.dumps(record).encode()).hexdigest()
    descent = Descent(new, checkpoint, identity, _SAVE_EVERY_S, 60 * args.minutes)
    if descent.notes:
        notify(f"resuming from {checkpoint}, after {descent.clock.spent_s:.0f} s")
    models = {OLD: solver(old.to(args.device).eval(), args.device), NEW: solver(new, args.device)}
    learn(new, models[OLD], taught, descent, args.device)
    record |= {"steps": descent.steps_taken[0], "minutes": args.minutes}

    new.eval()
    with closing(ProgressDisplay()) as display:
        scores = score(models, held, display)
    draw_scores(args.report, scores)
    print("\n".join(_summary(scores)) + f"\nwrote {args.report}")
    if scores.is_better:
        record |= {"errors": scores.errors, "flaws_kept": scores.flaws_kept}
        record |= {"earlier": notes["adapted"]} if "adapted" in notes else {}
        _export(new.cpu(), taught[0]._replace(is_complete=True), record, args.output)
        print(f"wrote {args.output}: give it to ihqsp-infer or ihqsp bundle with --model")
    else:
        notify(
            "the adapted model is no better, so none is written. More --minutes, or more scans "
            "like the held-back one, may help"
        )
    checkpoint.unlink(missing_ok=True)
    return SUCCESS if scores.is_better else FAILURE


def _read(path: Path, args: argparse.Namespace, options: ScanOptions, progress: Progress) -> Source:
    def say(message: str) -> None:
        notify(f"{path.name}: {message}" if len(args.scans) > 1 else message)

    with Scan(path, replace(options, every=1), say, Clock(progress)) as scan:
        check_distinct([args.output, args.report], scan.protected_paths)
        source = read_source(scan, path, options.every, args.sparse_views, len(args.scans))
    say(f"later scans like it have {source.record['sparse_views']} views")
    return source


def _summary(scores: Scores) -> list[str]:
    lines = [f"{'views':>6}" + "".join(f"{name:>16}" for name in (FBP, OLD, NEW))]
    for views, errors in scores.errors.items():
        lines.append(f"{views:6}" + "".join(f"{errors[name]:16.2%}" for name in (FBP, OLD, NEW)))
    errors = scores.errors[scores.sparse_views]
    gain_db = 20 * np.log10(errors[OLD] / errors[NEW])
    lines.append(f"from {scores.sparse_views} views, the adapted model gains {gain_db:.2f} dB")
    for name in (OLD, FBP) if scores.is_better else ():
        enough = scores.views_for(name, errors[NEW])
        needs = f"about {enough:.0f}" if enough else f"over {max(scores.errors)}"
        if enough or name == FBP:  # near the dense scan's own noise, the curve tells nothing
            lines.append(f"to match it, {'the ' * (name == OLD)}{name} needs {needs} views")
    if kept := scores.flaws_kept:
        lines.append(
            f"of a small pore's contrast, it keeps {kept[NEW]:.0%}, and the {OLD} {kept[OLD]:.0%}"
        )
        if kept[NEW] < _FLAWS_KEPT * kept[OLD]:
            notify("warning: the adapted model erases more of a small flaw; do not inspect with it")
    return lines


def _export(model: Unrolled, piece: Piece, record: dict[str, Any], output: Path) -> None:
    """Loading binds the graph to each scan, so any scanner of its kind serves here."""
    scanner = draw_example(
        piece, piece.sparse_views, solver(model, "cpu"), np.random.default_rng(0)
    ).scanner
    graph = export_graph(model, scanner, model.architecture.stages, fused=True)
    difference = largest_difference(graph, model, scanner, model.architecture.stages)
    if not difference <= TOLERANCE:
        raise InputError(f"the graph differs from PyTorch by {difference:.1e}; nothing was written")
    add_record(graph, *contents(model, {"adapted": json.loads(text := json.dumps(record))}))
    set_metadata(graph, {ADAPTED_KEY: text})
    with atomic_path(output) as temporary:
        temporary.write_bytes(graph.SerializeToString())
