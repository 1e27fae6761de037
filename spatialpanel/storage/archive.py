"""The file: a ZIP archive of one JSON document and NumPy arrays."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from spatialpanel import __version__
from spatialpanel.errors import DataError, SpatialPanelWarning, listing, suggestion, warn
from spatialpanel.storage.atomic import replacing
from spatialpanel.storage.graph import Reader, Writer
from spatialpanel.storage.kind import Unsavable
from spatialpanel.storage.records import class_of

if TYPE_CHECKING:
    from spatialpanel.results.results import Results

FORMAT, VERSION = "spatialpanel fit", 1
_MANIFEST = "manifest.json"
#: Measurements hardly compress, and above this many bytes the attempt takes noticeable time.
_WORTH_COMPRESSING = 2**20


def save(results: Results, path: str | os.PathLike[str]) -> None:
    """See `Results.save`."""
    file, writer = _file(path), Writer()
    try:
        root = writer.write(results)
    except Unsavable as error:
        raise DataError(
            f"The fit holds an object of the type {error}, which cannot be saved as data. If it is "
            "a label in the data or their index, convert that to text or numbers and fit again."
        ) from None
    header = {"format": FORMAT, "version": VERSION, "written by": __version__}
    manifest = json.dumps({**header, "root": root, "objects": writer.objects}, allow_nan=False)
    try:
        with replacing(file) as stream:
            _write(stream, manifest, writer.arrays)
    except OSError as error:
        raise DataError(f"{os.fspath(path)} cannot be written: {error.strerror}.") from error
    if writer.left_out:
        warn(
            f"The formula uses {listing(dict.fromkeys(writer.left_out))}, which cannot be saved as "
            "data. The fit is saved without; for new rows and derivatives, pass it to sp.load in "
            "context=.",
            SpatialPanelWarning,
        )


def load(path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None) -> Results:
    """Read a fit that ``Results.save`` wrote. No code in the file is run.

    Parameters
    ----------
    path
        The file.
    context
        The caller's own functions that the formula uses, by name; they are needed only to
        evaluate it again. The formula may then call them, and any method of a column, so pass
        this only for a file that you trust.
    """
    file = _file(path)
    if context is not None and not isinstance(context, Mapping):
        raise DataError("context must map names to objects, as in context={'f': f}.")
    try:
        with file.open("rb") as stream:
            return _read(stream, context)
    except FileNotFoundError:
        others = os.listdir(file.parent)[:1000] if file.parent.is_dir() else []
        problem = "There is no such file." + suggestion(file.name, others)
    except PermissionError as error:
        problem = f"The file cannot be read: {error.strerror}."
    except _Refused as error:
        problem = str(error)
    except Exception as error:
        raise DataError(
            f"{os.fspath(path)}: The file is damaged ({type(error).__name__}: {str(error)[:200]}). "
            "Copy it again, in binary mode, or fit and save the model again."
        ) from error
    raise DataError(f"{os.fspath(path)}: {problem}")


class _Refused(Exception):
    """A file that is not damaged, but is not ours to read."""


def _file(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if os.path.exists(file) and not file.is_file():
        what = "a directory" if file.is_dir() else "not an ordinary file"
        raise DataError(f"{os.fspath(path)} is {what}. Give a file's path, such as 'fit.spanel'.")
    return file


def _write(stream: BinaryIO, manifest: str, arrays: list[np.ndarray]) -> None:
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_member(_MANIFEST, True), manifest)
        for n, array in enumerate(arrays):
            member = _member(f"{n}.npy", array.nbytes < _WORTH_COMPRESSING)
            with archive.open(member, "w", force_zip64=array.nbytes > 2**30) as target:
                np.lib.format.write_array(target, array, allow_pickle=False)


def _member(name: str, compress: bool) -> zipfile.ZipInfo:
    """It has no date, so that one fit always gives the same bytes."""
    member = zipfile.ZipInfo(name)
    member.compress_type = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    return member


def _read(stream: BinaryIO, context: Mapping[str, Any] | None) -> Results:
    _check_start(stream.read(64))
    with zipfile.ZipFile(stream) as archive:
        manifest = json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else {}
        if manifest.get("format") != FORMAT:
            raise _Refused("This is an archive, but not one that Results.save wrote. Unpack it.")
        if manifest["version"] > VERSION:
            raise _Refused(
                f"The file has format {manifest['version']}, from spatialpanel "
                f"{manifest['written by']}, and this version reads up to {VERSION}. Upgrade it."
            )
        reader = Reader(partial(_array, archive), context)
        for tag, parts in manifest["objects"]:
            reader.add(tag, parts)
        results: Results = reader.read(manifest["root"])
    if not isinstance(results, class_of("results")):
        raise TypeError("it holds no fit")
    return results


def _check_start(start: bytes) -> None:
    if not start:
        raise _Refused("The file is empty.")
    if start.startswith(b"\x80"):
        raise _Refused(
            "This is a pickle, which can run code and so is not read. If you trust it, open it "
            "with pickle.load in the version that wrote it, and call save on the result."
        )
    if start.startswith(b"version https://git-lfs"):
        raise _Refused("This is Git LFS's pointer to the file. Fetch the file with git lfs pull.")
    if not start.startswith(b"PK"):
        raise _Refused("This is not a file that Results.save wrote.")


def _array(archive: zipfile.ZipFile, n: int) -> np.ndarray:
    with archive.open(f"{n}.npy") as source:
        array: np.ndarray = np.lib.format.read_array(source, allow_pickle=False)
        if source.read(1):  # Only reading to the end tests the checksum.
            raise ValueError(f"array {n} is longer than its shape")
    return array.astype(array.dtype.newbyteorder("="), copy=False)
