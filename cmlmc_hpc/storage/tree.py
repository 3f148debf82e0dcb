"""Nested dictionaries as HDF5, with a format name, a version and a checksum.

A dictionary is a group and an array a dataset. A number or a string is an attribute, and a list of
strings is a dataset of them.
"""

from __future__ import annotations

import hashlib
import io
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cmlmc_hpc.errors import InputError
from cmlmc_hpc.version import VERSION

Tree = dict[str, Any]
FORMAT_PREFIX = "cmlmc-hpc "
_HEADER = ("format", "format_version", "checksum", "checksum_covers")


def image(kind: str, version: int, tree: Tree) -> memoryview:
    """Return the bytes of a file. It is built in memory, so the disk cannot fail under HDF5."""
    tree = _encodable(tree)
    header = (FORMAT_PREFIX + kind, version, _checksum(tree), " ".join(tree))
    buffer = io.BytesIO()
    # The 1.8 format checksums HDF5's own structures, and old MATLAB still reads it.
    with h5py.File(buffer, "w", libver=("v108", "v108")) as file:
        _write(file, dict(zip(_HEADER, header, strict=True)) | tree)
    return buffer.getbuffer()


def kind_of(path: Path) -> str:
    """Return the kind of one of our files: "run" or "study"."""
    with _opened(path) as file:
        return _kind(path, file)


def read(path: Path, kind: str, newest: int, *, to_rewrite: bool = False) -> tuple[int, Tree]:
    """Return a file's format version and content.

    What a user has added at the top is left out; a file that is to be rewritten may have none.
    """
    with _opened(path) as file:
        if (found := _kind(path, file)) != kind:
            raise InputError(f"{path} holds a {found}, not a {kind}")
        version = int(file.attrs["format_version"])
        if version > newest:
            raise InputError(
                f"{path} has format version {version}, and this cmlmc-hpc ({VERSION}) reads up to "
                f"{newest}: upgrade to a newer release"
            )
        covered = file.attrs["checksum_covers"].split()
        tree = {key: _read(file[key] if key in file else file.attrs[key]) for key in covered}
        if _checksum(tree) != file.attrs["checksum"]:
            raise InputError(f"{path} is damaged or was edited: its checksum does not match")
        if to_rewrite and (added := sorted({*file, *file.attrs} - {*covered, *_HEADER})):
            raise InputError(f"going on with {path} would lose what was added to it: {added[0]}")
    return version, tree


def versions() -> Tree:
    """Return the versions of Python and of the packages that this process uses."""
    found = {"cmlmc_hpc": VERSION, "python": platform.python_version()}
    found["hdf5"] = h5py.version.hdf5_version
    for name in "numpy", "scipy", "h5py", "mpi4py", "petsc4py":
        if version := getattr(sys.modules.get(name), "__version__", None):
            found[name] = str(version)
    if mpi := sys.modules.get("mpi4py.MPI"):
        vendor, number = mpi.get_vendor()
        found["mpi"] = f"{vendor} {'.'.join(map(str, number))}"
    return found


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    if not path.is_file():
        raise InputError(f"{path} is not a file" if path.exists() else f"there is no file {path}")
    try:
        stream = path.open("rb")  # through Python, so that HDF5 takes no lock
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        with stream:
            if stream.read(8) != b"\x89HDF\r\n\x1a\n":
                raise InputError(f"{path} is not a cmlmc-hpc file, or is damaged: no HDF5 header")
            with h5py.File(stream, "r") as file:
                yield file
    except InputError:
        raise
    except Exception as error:  # h5py has no error class of its own
        raise InputError(f"{path} is damaged: {' '.join(str(error).split())}") from error


def _kind(path: Path, file: h5py.File) -> str:
    name = file.attrs.get("format")
    if not isinstance(name, str) or not name.startswith(FORMAT_PREFIX):
        if "format" not in file.attrs and "checksum" in list(file.attrs):
            raise KeyError("it has lost its format name")
        raise InputError(f"{path} is an HDF5 file, but not one of cmlmc-hpc's")
    return name.removeprefix(FORMAT_PREFIX)


def _encodable(item: Any) -> Any:
    """Escape what HDF5's strings cannot hold, such as a path that is not UTF-8."""
    if isinstance(item, dict):
        return {key: _encodable(value) for key, value in item.items()}
    if isinstance(item, list):
        return [_encodable(text) for text in item]
    if isinstance(item, str):
        return item.encode(errors="backslashreplace").decode().replace("\0", "\\0")
    return item


def _write(group: h5py.Group, tree: Tree) -> None:
    for key, value in tree.items():
        if isinstance(value, dict):
            _write(group.create_group(key), value)
        elif isinstance(value, list):
            group.create_dataset(key, data=np.array(value, dtype=h5py.string_dtype()))
        elif isinstance(value, np.ndarray):
            group.create_dataset(key, data=value)
        else:
            group.attrs[key] = value


def _read(item: Any) -> Any:
    if isinstance(item, h5py.Group):
        return {key: _read(value) for key, value in (*item.attrs.items(), *item.items())}
    if isinstance(item, h5py.Dataset):
        return list(item.asstr()[()]) if h5py.check_string_dtype(item.dtype) else item[()]
    return item.item() if isinstance(item, np.generic) else item


def _checksum(tree: Tree) -> str:
    digest = hashlib.sha256()

    def add(item: Any) -> None:
        if isinstance(item, dict):
            for key in sorted(item):
                add(key)
                add(item[key])
        elif isinstance(item, list):
            for text in item:
                add(text)
        elif isinstance(item, str):
            digest.update(item.encode() + b"\0")
        else:
            values = np.asarray(item)
            digest.update(np.array(values.shape, "<i8").tobytes())
            digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).ravel().data)

    add(tree)
    return digest.hexdigest()
