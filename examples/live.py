"""Replays a simulated cone-beam scan in real time, with a preview as the frames arrive."""

import threading
import time

import numpy as np

import ihqsp

FRAMES_PER_SECOND, PHOTONS, DARK = 30, 40_000, 100

scanner = ihqsp.Scanner(
    beam="cone-flat",
    source_to_center_mm=600,
    source_to_detector_mm=890,
    views=60,
    detector_cells=128,
    detector_rows=64,
    cell_mm=3.2,
    image_size=96,
    image_slices=48,
)
z, y, x = np.indices(scanner.image_shape) - np.reshape([23.5, 47.5, 47.5], (3, 1, 1, 1))
truth = 0.02 * (x**2 + y**2 + 4 * z**2 < 40**2) - 0.015 * ((x - 15) ** 2 + y**2 + z**2 < 9**2)
transmission = np.exp(-ihqsp.Projector(scanner).forward(truth)).swapaxes(0, 1)
frames = (np.random.default_rng(0).poisson(PHOTONS * transmission) + DARK).astype(np.uint16)


def detector(live: ihqsp.Acquisition) -> None:
    for view, frame in enumerate(frames):
        time.sleep(1 / FRAMES_PER_SECOND)
        if view != 17:  # this one is lost
            live.add(frame, view=view)


with ihqsp.Acquisition(scanner, flat=PHOTONS + DARK, dark=DARK, method="net-fast") as live:
    thread = threading.Thread(target=detector, args=[live])
    thread.start()
    while thread.is_alive():
        print(f"{len(live.views)} views; the preview's mean is {live.preview().mean():.4f} per mm")
        thread.join(0.3)
    result = live.finish()

print(*result.messages, sep="\n")
print(f"the image is within {np.linalg.norm(result.image - truth) / np.linalg.norm(truth):.1%}")
