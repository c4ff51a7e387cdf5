"""How much less accurate an accelerator's functions are than jaxot's bounds take them to be.

The bounds allow each function a few ulps, which is enough on a CPU. Each function here gives the
relative error to add to that, for one of JAX's primitives in one dtype. To be safe, that is the
whole error on JAX's page "Numerical accuracy", for the least accurate model of the device.
"""

import math

import numpy as np

_FLOAT32 = np.finfo(np.float32)
_BFLOAT16_EPS = 2.0**-7

# XLA divides float32 with CUDA's `div.full`, which is good to 2 ulps.
_GPU_FLOAT32_ULPS = {"div": 2, "sqrt": 1}

# Up to v5e. Later TPUs are more accurate, but JAX gives them all one platform.
_TPU_FLOAT32_ULPS: dict[str, float] = {
    "acosh": 4031,
    "asinh": 4035,
    "atanh": 2184,
    "cosh": 99,
    "div": 199,  # a reciprocal and a product
    "erf": 9,
    "erfc": 157,
    "exp": 116,
    "exp2": 142,
    "expm1": 1772,
    "log": 4031,
    "log1p": 4034,
    "log2": 5159,
    "logistic": 243,
    "sinh": 1794,
    "sqrt": 3,
    "tanh": 1366,
}
# No figure is published for `x ** y`. As `exp(y * log(x))`, it has the logarithm's error times
# `|log(x ** y)|`, which is 4% at the ends of the range.
_TPU_FLOAT32_ULPS["pow"] = (
    _TPU_FLOAT32_ULPS["exp"] + math.log(_FLOAT32.max) * _TPU_FLOAT32_ULPS["log"]
)
_TPU_BFLOAT16_ULPS = {"logistic": 63}


def on_cpu(primitive: str, dtype: np.dtype) -> float:
    return 0.0


def on_gpu(primitive: str, dtype: np.dtype) -> float:
    return _GPU_FLOAT32_ULPS.get(primitive, 0) * float(_FLOAT32.eps) if dtype == np.float32 else 0.0


def on_tpu(primitive: str, dtype: np.dtype) -> float:
    """Nothing is published for float64, which a TPU emulates. It gets the error of float32."""
    error = _TPU_FLOAT32_ULPS.get(primitive, 0) * float(_FLOAT32.eps)
    if dtype.name == "bfloat16":
        error += _TPU_BFLOAT16_ULPS.get(primitive, 0) * _BFLOAT16_EPS
    return error
