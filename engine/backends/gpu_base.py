"""What the GPU backends share: one slice at a time, and no use before a check against the CPU."""

import threading
import time
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import onnx

from ihqsp.engine.backends.base import NodeTime
from ihqsp.engine.backends.self_check import graph_shapes
from ihqsp.engine.kernels import Floats


class GpuBackend(ABC):
    """Shapes never change, so the buffers are fixed, and the self-check covers every later call."""

    name: str

    def __init__(self, graph: onnx.ModelProto) -> None:
        self._sinogram_shape, self._image_shape = graph_shapes(graph)
        self._lock = threading.Lock()

    @abstractmethod
    def _run_slice(self, sinogram: Floats) -> Floats:
        """[1, views, cells] to [1, size, size]. The next call may overwrite the result."""

    @abstractmethod
    def _time_slice(self, sinogram: Floats) -> tuple[Floats, list[NodeTime]]:
        """The same, with times by the device's clock, counted from the first node's start."""

    def _images_for(self, sinograms: Floats) -> Floats:
        if sinograms.shape[1:] != self._sinogram_shape[1:]:
            raise ValueError(f"expected slices of {self._sinogram_shape[1:]}: {sinograms.shape}")
        return np.empty((len(sinograms), *self._image_shape[1:]), np.float32)

    def run(self, sinograms: Floats) -> Floats:
        images = self._images_for(sinograms)
        for image, sinogram in zip(images, sinograms, strict=True):
            with self._lock:
                image[None] = self._run_slice(sinogram[None])
        return images

    def run_timed(self, sinograms: Floats) -> tuple[Floats, list[NodeTime]]:
        images, nodes = self._images_for(sinograms), list[NodeTime]()
        origin_s = time.perf_counter()
        for image, sinogram in zip(images, sinograms, strict=True):
            with self._lock:
                start_s = time.perf_counter() - origin_s
                image[None], timed = self._time_slice(sinogram[None])
            nodes += [replace(node, start_s=start_s + node.start_s) for node in timed]
        return images, nodes
