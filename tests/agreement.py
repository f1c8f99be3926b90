import numpy as np


def assert_same_image(image, expected, name=""):
    """Equal up to float32's rounding, for a method whose prox jumps at its threshold.

    Rounding may move a coefficient across the threshold. That changes a few pixels, and the norm of
    a small image by 0.1%, but the median error by less than 0.01%.
    """
    assert image.shape == expected.shape, name
    errors = abs(image - expected) / np.sqrt(np.mean(np.square(expected)))
    median, rms = np.median(errors), np.sqrt(np.mean(np.square(errors)))
    assert median < 3e-4 and rms < 4e-3, f"{name} differs: median {median:.1e}, RMS {rms:.1e}"
