from ihqsp.calibration.lower import lower
from ihqsp.calibration.networks import convolutions
from ihqsp.calibration.ranges import collect_limits


def lower_all(model, precision, sinograms):
    """Every convolution lowered, whatever that costs in quality: for testing a runtime."""
    limits = collect_limits(model, sinograms, "minmax", 1) if precision == "int8" else {}
    return lower(model, precision, {node.name for node in convolutions(model)}, limits)
