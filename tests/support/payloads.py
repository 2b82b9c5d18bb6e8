"""Payloads to and from plain NumPy arrays."""

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict

from fedjoule_compat._app import decode_content, encode_content


def pack(arrays, record="arrays", *, config=None, metrics=None, **more_records) -> bytes:
    content = RecordDict({record: array_record(arrays), **more_records})
    if config is not None:
        content["config"] = ConfigRecord(config)
    if metrics is not None:
        content["metrics"] = MetricRecord(metrics)
    return encode_content(content)


def array_record(arrays) -> ArrayRecord:
    return ArrayRecord({name: Array(np.asarray(values)) for name, values in arrays.items()})


def unpack(payload: bytes, record="arrays") -> dict:
    return {name: array.numpy() for name, array in decode_content(payload)[record].items()}


def noise(seed, shape, scale=1.0, dtype=np.float32):
    return (scale * np.random.default_rng(seed).standard_normal(shape)).astype(dtype)


def relative_error(got, wanted, start=0.0) -> float:
    """The error as a share of the way from `start` to `wanted`."""
    got, wanted = np.asarray(got, np.float64), np.asarray(wanted, np.float64)
    return float(np.linalg.norm(got - wanted) / np.linalg.norm(wanted - start))
