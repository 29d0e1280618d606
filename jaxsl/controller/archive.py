"""A NumPy .npz file of plain arrays with a JSON header. Nothing in it is pickled, and nothing is trusted."""

import json
import math
import zipfile
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from jaxsl import limits
from jaxsl.errors import InputError
from jaxsl.runtime import memory
from jaxsl.runtime.atomic import PathLike

_HEADER_BYTES = 16 * limits.FILE_BYTES
_DEFLATED_BYTES = 8 << 20  # Larger arrays are stored as they are: deflating would take longer than the synthesis.


def write(file: BinaryIO, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    members = {
        "header": np.frombuffer(json.dumps({**header, "arrays": list(arrays)}, allow_nan=False).encode(), np.uint8),
        **arrays,
    }
    with zipfile.ZipFile(file, "w", compresslevel=1) as archive:
        for name, array in members.items():
            small = array.dtype.kind != "f" and array.nbytes <= _DEFLATED_BYTES
            archive.compression = zipfile.ZIP_DEFLATED if small else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array), (1, 0), allow_pickle=False)


@memory.explained()
def read(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. Sizes are checked before anything is unpacked, and checksums after."""
    try:
        file = open(path, "rb")  # noqa: SIM115 (closed below; only this call's errors are about the path)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            most = min(limits.CONTROLLER_BYTES, memory.available().size)
            if (size := sum(member.file_size for member in archive.infolist())) > most:
                raise InputError(
                    f"{path} would unpack to {limits.in_units(size)}, past the limit of {limits.in_units(most)}. "
                    "Synthesise it again with fewer cells."
                )
            if archive.getinfo("header.npy").file_size > _HEADER_BYTES:
                raise ValueError("its header is too long")
            header = dict(json.loads(_array(archive, archive.getinfo("header.npy")).tobytes()))
            members = [member for member in archive.infolist() if member.filename != "header.npy"]
            # The zip directory has no checksum, so damage to it could hide an array.
            if [f"{name}.npy" for name in header.pop("arrays")] != [member.filename for member in members]:
                raise ValueError("it does not hold the arrays that its header lists")
            return header, {member.filename.removesuffix(".npy"): _array(archive, member) for member in members}
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy raise a dozen unrelated types on damaged data.
        raise damaged(path, error) from None


def damaged(path: PathLike, cause: object) -> InputError:
    return InputError(
        f"{path} is truncated, damaged or not a jaxsl controller ({str(cause)[:200]}). Copy or synthesise it again."
    )


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename} has an unknown compression")
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) != (1, 0):
            raise ValueError(f"{member.filename} has an unknown array format")
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != member.file_size - file.tell():
            raise ValueError(f"{member.filename} does not hold what it declares")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
