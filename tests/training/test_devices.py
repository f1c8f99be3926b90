"""Training on the meta device, held to a GPU's rules: no mix of devices, and no needless wait."""

from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ihqsp import Scanner
from ihqsp.engine.fbp_tables import FbpTables, FdkTables
from ihqsp.engine.graph import output_shape
from ihqsp.training.architecture import Architecture
from ihqsp.training.config import Config, Phase
from ihqsp.training.fbp_adjoint import fbp_adjoint, fdk_adjoint
from ihqsp.training.model import IHQSpNet
from ihqsp.training.ops import NativeOperators, Operators
from ihqsp.training.trainer import Resources, Trainer
from tests.training.test_cone import CONE, HU

aten = torch.ops.aten
PLANE = Scanner(beam="parallel", views=10, detector_cells=64, image_size=41)  # which is padded
BEAMS = pytest.mark.parametrize("scanner", [PLANE, CONE], ids=["plane", "cone"])


class AsOnGpu(TorchDispatchMode):
    """Counts what would make the host wait. What it reads from the device is all ones.

    An operator whose shape depends on values waits too, and fails on the meta device.
    """

    def __init__(self):
        super().__init__()
        self.waits = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, torch.Tensor)]
        on_device = any(one.is_meta for one in tensors)
        if function is aten._to_copy.default:
            target = kwargs.get("device", args[0].device).type
            if on_device and target == "cpu":
                self.waits["read"] += 1
                return torch.ones(args[0].shape, dtype=args[0].dtype)
            if not on_device and target == "meta" and not kwargs.get("non_blocking"):
                self.waits["blocking upload"] += 1
        elif on_device:
            assert all(one.is_meta or not one.ndim for one in tensors), f"{function} mixes devices"
            if function is aten._local_scalar_dense.default:
                self.waits["read"] += 1
                return 1
            if function is aten._linalg_eigh.default:
                self.waits["eigenbasis"] += 1
        return function(*args, **kwargs)


class CountsConstants(torch.overrides.TorchFunctionMode):
    """These upload their values on a GPU, and skip the dispatcher on the meta device."""

    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        makers = torch.tensor, torch.as_tensor, torch.Tensor.new_tensor
        if function in makers and result.is_meta and not torch.is_tensor(args[-1]):
            self.waits["blocking upload"] += 1
        return result


def waits_of(function):
    with AsOnGpu() as mode, CountsConstants(mode.waits):
        function()
    return mode.waits


@pytest.fixture(autouse=True)
def _kernels_give_only_shapes(monkeypatch):
    def run(self, name, attributes, *inputs):
        assert all(one.is_meta and one.dtype == torch.float32 for one in inputs), name
        slices = self.scanner.image_slices if name.startswith(("Cone", "Fdk")) else len(inputs[0])
        return inputs[0].new_empty(output_shape(name, self.scanner, slices))

    monkeypatch.setattr(NativeOperators, "run", run)


def small_model(scanner):
    return IHQSpNet(Architecture(widths=(4, 4), stages=2, cg_iterations=2, cone=scanner.is_cone))


def trainer_of(scanner, path, *phases):
    config = Config(phases=phases, validation_scans=2)
    trainer = Trainer(small_model(scanner), config, scanner, [HU], path, "", Resources("meta", 2))
    trainer._descent._save = lambda optimizer: None
    return trainer


def test_the_rules_find_each_fault():
    values = torch.empty(3, device="meta")
    with pytest.raises(AssertionError, match="mixes devices"):
        waits_of(lambda: values.index_select(0, torch.tensor([0])))
    for read in (int, bool, torch.Tensor.item, torch.Tensor.cpu):
        assert waits_of(lambda read=read: read(values[0])) == {"read": 1}
    for upload in (lambda: torch.eye(2).to(values), lambda: values.new_tensor([1.0])):
        assert waits_of(upload) == {"blocking upload": 1}


@BEAMS
def test_a_reconstruction_never_waits(scanner):
    model = small_model(scanner).to("meta").eval().requires_grad_(False)
    sinograms = torch.empty(scanner.detector_rows or 2, *scanner.sinogram_shape[-2:], device="meta")
    assert not waits_of(lambda: model(sinograms, Operators(scanner, "meta")))


def test_the_gradients_of_fbp_and_fdk_never_wait():
    images = torch.empty(2, 1, *PLANE.image_shape, device="meta")
    assert not waits_of(lambda: fbp_adjoint(FbpTables(PLANE, "ramp"), images))
    volumes = torch.empty(1, *CONE.image_shape, device="meta").unsqueeze(2)
    assert not waits_of(lambda: fdk_adjoint(FdkTables(CONE.replace(views=4), "ramp"), volumes))


@BEAMS
def test_validation_waits_only_for_its_score(scanner, tmp_path):
    trainer = trainer_of(scanner, tmp_path / "checkpoint")
    assert waits_of(lambda: trainer.validation_psnr_db([HU])) == {"read": 1}


@BEAMS
@pytest.mark.parametrize("loss", ["psnr", "paper"])
def test_an_end_to_end_phase_waits_only_for_its_losses(scanner, loss, tmp_path):
    phase = Phase(kind="end-to-end", steps=1, loss=loss, slab_slices=3)
    trainer = trainer_of(scanner, tmp_path / "checkpoint", phase)
    assert waits_of(lambda: trainer.run(print)) == {"read": 1}


@BEAMS
def test_patches_wait_once_for_new_scans_and_for_the_optimizers_bases(scanner, tmp_path):
    phase = Phase(kind="patches", steps=4, patch_size=16, buffered_scans=2, slab_slices=4)
    trainer = trainer_of(scanner, tmp_path / "checkpoint", phase)
    bases = 2 * len(list(trainer.model.networks.parameters()))
    expected = {"read": 3 if scanner.is_cone else 2, "eigenbasis": bases}
    assert waits_of(lambda: trainer.run(print)) == expected
