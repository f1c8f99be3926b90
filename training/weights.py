"""Weights and checkpoints, as safetensors files or in an exported model. Neither holds code."""

import json
import re
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from ihqsp.engine.atomic import atomic_path
from ihqsp.engine.errors import InputError
from ihqsp.runtime.methods import model_path
from ihqsp.training.architecture import Architecture
from ihqsp.training.graph_weights import PREFIX, read_from_graph
from ihqsp.training.models import new_model
from ihqsp.training.staged import Staged
from ihqsp.training.unrolled import Unrolled

FORMAT_VERSION = 3  # 1 has no `revision` in its architecture, and 2 has none above 3


def shipped_weights(method: str, is_cone: bool = False) -> Path:
    if not (path := model_path(method, is_cone)):
        raise InputError(f"no weights ship for the method {method}")
    return path


def contents(model: nn.Module, notes: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and the tensors to store."""
    tensors = {PREFIX + name: tensor for name, tensor in model.state_dict().items()}
    if not isinstance(model, Unrolled):
        return notes, tensors
    # Release 0.2.0 refuses a field that it does not know.
    fields = model.architecture.model_dump(
        exclude={"model"} if model.architecture.model == "ihqsp" else None
    )
    version = {"format_version": FORMAT_VERSION} if model.architecture.revision > 3 else {}
    return {"format_version": 2, "architecture": fields} | notes | version, tensors


def save_weights(
    path: Path,
    model: nn.Module,
    notes: dict[str, Any] | None = None,
    others: dict[str, Tensor] | None = None,
) -> None:
    """`notes` and `others` are what a checkpoint adds; that of an `Unrolled` serves as weights."""
    header, tensors = contents(model, notes or {})
    tensors |= others or {}
    packed = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(packed, {"ihqsp": json.dumps(header)}))


def read_tensors(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    with safe_open(path, "pt") as file:
        header = json.loads((file.metadata() or {})["ihqsp"])
        return header, {name: file.get_tensor(name) for name in list(file.keys())}


def read_weights(
    path: Path, network: Path | None = None
) -> tuple[Unrolled, dict[str, Any], dict[str, Tensor]]:
    """The model, the notes and the other tensors."""
    path = Path(path)
    if path.parent.name == "shipped" and not path.exists() and (moved := model_path(path.stem)):
        raise InputError(f"the shipped weights are now in their model; give {moved}")
    try:
        read = read_from_graph if path.suffix.lower() == ".onnx" else read_tensors
        header, tensors = read(path)
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} is from a newer release; upgrade ihqsp")
        model = new_model(Architecture(**{"revision": 1} | header["architecture"]), network)
        names = [name for name in tensors if name.startswith(PREFIX)]
        model.load_state_dict({name.removeprefix(PREFIX): tensors.pop(name) for name in names})
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read the weights {path}: {error}") from None
    except (SafetensorError, KeyError, TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{path} does not hold ihqsp weights; give a .safetensors file written by "
            "`python -m training.train`, or an .onnx file written by `python -m export.build`"
        ) from None
    if not all(parameter.isfinite().all() for parameter in model.parameters()):
        raise InputError(f"the weights in {path} are not finite; train again")
    return model, header, tensors


def load_weights(path: Path, network: Path | None = None) -> Unrolled:
    return read_weights(path, network)[0].eval()


def with_changes(trained: Unrolled, changes: Architecture | None) -> Unrolled:
    """A model with these weights, whose architecture differs in the fields that `changes` gives."""
    given = changes.model_dump(exclude_unset=True) if changes else {}
    architecture = trained.architecture.model_copy(update=given)
    if architecture.cone and architecture.revision == 1:
        architecture = architecture.model_copy(update={"revision": 2})
    fixed = ("model", "network", "widths") if isinstance(trained, Staged) else given
    for field in fixed:
        if getattr(architecture, field) != (own := getattr(trained.architecture, field)):
            raise InputError(
                f"the config has {field} = {given[field]}, and the weights of --init have {own}; "
                "leave it out"
            )
    if architecture.revision == 1 < trained.architecture.revision:  # later ones share the networks
        raise InputError(
            f"the config has revision = {architecture.revision}, and the weights of --init are "
            "newer; leave it out"
        )
    if trained.architecture.cone and not architecture.cone:
        raise InputError("the weights of --init are for a cone beam; give a cone-flat --scanner")
    if architecture == trained.architecture or not isinstance(trained, Staged):
        return trained.train()
    model, stored = new_model(architecture), trained.state_dict()
    if architecture.revision != trained.architecture.revision:  # it has its own noise estimate
        stored = {key: one for key, one in stored.items() if not key.startswith("conditions.")}
    places = trained.places(max(architecture.stages, 2))
    stored["schedule"] = torch.stack([trained.schedule_at(one) for one in places]).detach()
    for name, tensor in model.state_dict().items():
        if match := re.fullmatch(r"networks\.(\d+)(.*)", name):
            index = int(match[1])
            name = f"networks.{trained.network_index(index == 0, places[index])}{match[2]}"
        if name in stored:  # what is new starts at zero, and so changes nothing yet
            source = stored[name][: len(tensor)]
            tensor.zero_()[tuple(map(slice, source.shape))] = source
    return model
