"""The unrolled model in PyTorch, with its data, training and evaluation."""

import importlib.util

from ihqsp.engine.errors import InputError


def require_extra(*more_modules: str) -> None:
    """Say how to get what the plain install leaves out, in place of an ImportError."""
    for module in ("torch", "onnxscript", "safetensors", *more_modules):
        if importlib.util.find_spec(module) is None:
            raise InputError(f"this needs {module}; run `pip install '.[train]'` in the checkout")
