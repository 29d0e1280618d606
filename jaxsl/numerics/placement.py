"""Where tables live: split by cells over one device, several, or those of several machines."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsl.errors import InputError
from jaxsl.numerics.arrays import Array, to_host
from jaxsl.numerics.selfcheck import faulty_operations


@dataclasses.dataclass(frozen=True)
class Placement:
    """Arrays whose last axis is the cells are padded along it to a multiple of the devices, and split evenly."""

    devices: tuple[jax.Device, ...]

    @functools.cached_property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("cells",))

    @property
    def local(self) -> list[jax.Device]:
        return [device for device in self.devices if device.process_index == jax.process_index()]

    def share(self, cells: int) -> int:
        """Cells per device."""
        return -(-cells // len(self.devices))

    def span(self, cells: int, device: jax.Device) -> range:
        share, position = self.share(cells), self.devices.index(device)
        return range(position * share, (position + 1) * share)

    def join(self, shards: Sequence[np.ndarray]) -> jax.Array:
        """One array from the local devices' parts. On the CPU, parts made by `aligned` are not copied."""
        parts = [jax.device_put(shard, device) for shard, device in zip(shards, self.local, strict=True)]
        if len(self.devices) == 1:
            return parts[0]
        *leading, share = shards[0].shape
        sharding = NamedSharding(self.mesh, PartitionSpec(*[None] * len(leading), "cells"))
        return jax.make_array_from_single_device_arrays((*leading, share * len(self.devices)), sharding, parts)

    def split(self, values: np.ndarray, fill: float) -> jax.Array:
        """A host array over the cells, padded with `fill` and split."""
        cells = values.shape[-1]
        if padding := self.share(cells) * len(self.devices) - cells:
            values = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, padding)], constant_values=fill)
        spans = [self.span(cells, device) for device in self.local]
        return self.join([values[..., span.start : span.stop] for span in spans])

    def whole(self, arrays: Any) -> Any:
        """Each of a tree of arrays, whole on every device. It does not wait for them."""
        everywhere = self.devices[0] if len(self.devices) == 1 else NamedSharding(self.mesh, PartitionSpec())
        return jax.device_put(arrays, everywhere)

    def collect(self, array: Array, cells: int | None = None) -> np.ndarray:
        """The whole array on this host, cut to `cells` along its last axis if given."""
        if not array.is_fully_addressable:
            array = self.whole(array)
        return to_host(array) if cells is None else to_host(array)[..., :cells]

    def require_sound(self, operations: frozenset[str]) -> None:
        """Refuse a device on which these operations err by more than the pads allow."""
        assert jax.config.jax_enable_x64, "Proofs run under `precision.float64`."  # type: ignore[attr-defined]
        for device in self.local:
            if faulty := faulty_operations(device, operations):
                raise InputError(
                    f"On {device}, the float64 errors of {', '.join(faulty)} exceed what jaxsl's proofs allow for. "
                    "Use another device, and no fast-math flags in XLA_FLAGS."
                )

    def largest(self, value: float) -> float:
        """The largest of the processes' values, so that all of them take the same decision."""
        if len(self.local) == len(self.devices):
            return value
        return float(self.collect(self.join([np.array([value])] * len(self.local))).max())


def placement_on(devices: str | Sequence[jax.Device] | None) -> Placement:
    """All devices of a platform, or of JAX's default one, or the listed ones."""
    if devices is None or isinstance(devices, str):
        try:
            devices = jax.devices(devices)
        except RuntimeError:
            raise InputError(
                f"JAX has no {devices!r} device here. Use 'cpu', or install jaxsl[cuda] for a GPU."
            ) from None
    if not isinstance(devices, Sequence) or not devices or not all(isinstance(d, jax.Device) for d in devices):
        raise InputError("devices must be a platform's name, or a list of JAX devices such as jax.devices().")
    return Placement(tuple(dict.fromkeys(devices)))


def aligned(shape: tuple[int, ...], dtype: np.dtype | type) -> np.ndarray:
    """An empty array that XLA's CPU runtime can adopt without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
