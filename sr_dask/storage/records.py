"""Frozen dataclasses to JSON and back, so that no store holds a pickle."""

from __future__ import annotations

import base64
import hashlib
import json
from functools import cache
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator, TypeAdapter


def _pack(array: np.ndarray) -> dict[str, Any]:
    data = base64.b64encode(np.ascontiguousarray(array).tobytes()).decode()
    return {"dtype": array.dtype.str, "shape": list(array.shape), "data": data}


def _unpack(packed: dict[str, Any]) -> np.ndarray:
    flat = np.frombuffer(base64.b64decode(packed["data"]), packed["dtype"])
    return flat.reshape(packed["shape"]).copy()


Array = Annotated[np.ndarray, PlainValidator(_unpack), PlainSerializer(_pack)]
"""An array field of a dataclass that is stored."""

Home = tuple[str, int]
"""Where an earlier run stored something of a frame: a path within `work`, and the index there."""


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def encode(value: Any, kind: Any = None) -> bytes:
    """Serialise `value`, whose type is `kind` (by default its own class)."""
    kind = kind or type(value)
    plain = _adapter(kind).dump_python(value, warnings=False)
    return json.dumps(plain, default=lambda scalar: scalar.item()).encode()


def decode(data: bytes, kind: Any) -> Any:
    """The value of type `kind` that `encode` wrote."""
    return _adapter(kind).validate_python(json.loads(data))


def fingerprint(*parts: Any) -> str:
    """A short digest of JSON-like values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:16]
