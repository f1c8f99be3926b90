"""Writes the manual's reference pages from the code, as the site is built."""

import io
import os
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress
from pathlib import Path

import ihqsp
from experiments.record import read_figures
from experiments.report import tables
from ihqsp.runtime.commands.main import COMMANDS

ROOT = Path(__file__).parents[1]
_MODULES = "training.train", "training.evaluate", "export.build", "calibration.build"


def _heading(text: str, line: str = "-") -> str:
    return f"{text}\n{line * len(text)}"


def _code(language: str, text: str) -> str:
    return f".. code-block:: {language}\n\n{textwrap.indent(text.strip(), '   ')}"


def python() -> Iterator[str]:
    yield _heading("Python", "=")
    names = [f"ihqsp.{name}" for name in ihqsp.__all__ if not name.startswith("_")]
    names.sort(key=lambda name: name.lower() != name)  # the functions first
    for name in (*names, "ihqsp.runtime.jobs.sweep.Sweep", "ihqsp.torch.Projector"):
        if name.lower() == name:
            yield f".. autofunction:: {name}"
        else:
            options = ":members:", ":undoc-members:", ":special-members: __call__, __getitem__"
            hidden = ":exclude-members: model_config, images_for, prepare, measured, part"
            yield "\n   ".join([f".. autoclass:: {name}", *options, hidden])


def c() -> Iterator[str]:
    """Each declaration under its name, after the comment that stands above it."""
    yield _heading("C", "=")
    introduction, *blocks = re.split(
        r"\n(?=#ifndef)|\n\n(?! )", (ROOT / "engine/capi/ihqsp.h").read_text()
    )
    yield _code("text", re.sub(r"(?m)^[/ ]\* ?|\*/", "", introduction))
    for block in (one for one in blocks if not one.startswith("#if")):
        comment, code = re.findall(r"(?s)^(?:/\*(.*?)\*/\n)?(.*)", block)[0]
        if names := re.findall(
            r"^IHQSP_API [^(]*?(\w+)\(|^} (\w+);|(ihqsp_\w+)[;)](?:\(|$)", code, re.M
        ):
            yield _heading(", ".join("".join(name) for name in names))
            yield re.sub(r"\s+\*?\s*", " ", comment).strip().replace("*", r"\*")
        if names or code.startswith("#define IHQSP"):
            yield _code("c", code.replace("IHQSP_API ", ""))


def commands() -> Iterator[str]:
    yield _heading("Commands", "=")
    os.environ["COLUMNS"] = "90"
    lines = {"ihqsp-infer": ("runtime.commands.infer", list[str]())}
    lines |= {f"ihqsp {name}": ("runtime.commands.main", [name]) for name in COMMANDS}
    lines |= {f"python -m {name}": (name, []) for name in _MODULES}
    for line, (module, words) in lines.items():
        with redirect_stdout(io.StringIO()) as said, suppress(SystemExit):
            pkgutil.resolve_name(f"ihqsp.{module}:main")([*words, "--help"])
        yield _heading(line)
        yield _code("text", said.getvalue())


def messages() -> Iterator[str]:
    yield _heading("Message codes", "=")
    yield ".. csv-table::\n   :file: ../data/messages.csv\n   :header-rows: 1"


def training() -> Iterator[str]:
    yield _heading("Training config", "=")
    for file, name in (("config", "Config"), ("config", "Phase"), ("architecture", "Architecture")):
        yield f".. literalinclude:: ../../training/{file}.py\n   :pyobject: {name}"


def study() -> Iterator[str]:
    yield "# Tables of the paper's study"
    yield "They are of release 0.2.0. The [results](../results.md#beside-the-paper) discuss them."
    stored = sorted((ROOT / "experiments/results").glob("*.json"))
    figures = {key: value for path in stored for key, value in read_figures(path)[1].items()}
    for name, table in tables(figures).items():
        yield f"## {name.replace('_', ' ').capitalize()}\n\n{_CAPTIONS[name]}\n\n{table}"


_CAPTIONS = {
    "quality": "PSNR in dB, by noise and views. SSIM and seconds are at 90 views, mixed noise.",
    "margins": "In dB over IHQSp-Net, with those of the paper's AAPM table in brackets.",
    "budgets": "Each network starts from nothing, with the same slices, optimiser and CPU time.",
    "ablations": "PSNR at 90 views, and each change from it, with its standard error over slices.",
    "repeats": "The same from another seed. The same time gives unequal steps, and steps count.",
    "detectability": "The d′ of a channelised Hotelling observer, for a known disc in soft tissue.",
    "views_to_match": "The views that FBP needs for the same d′, with a 95% interval.",
    "strengths": "The d′ of `net` at 90 views, with no detail.",
}


def write_reference(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for number, page in enumerate((python, c, commands, messages, training, study), 1):
        suffix = "md" if page is study else "rst"
        (folder / f"{number}-{page.__name__}.{suffix}").write_text("\n\n".join(page()) + "\n")
