"""One zip file: ``manifest.json``, and ``arrays/<number>.npy`` for each numeric array."""

import io
import json
import math
import os
import re
import uuid
import zipfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from panelgroups._version import __version__
from panelgroups.exceptions import StorageError, muted
from panelgroups.io import schema, version_1, version_3
from panelgroups.io.shapes import Budget, Damage, TooLarge, check
from panelgroups.io.values import ARRAY_KINDS, Writer, decode

VERSION = 4
_FORMAT = "panelgroups results"
_MANIFEST = "manifest.json"
# What a file may unpack to. Data shrinks far less than this, and deflated zeros far more.
_MIN_ALLOWANCE = 128 * 2**20
_MAX_EXPANSION = 200
_JSON_EXPANSION = 16  # Python's objects beside their text

Document = dict[str, Any]
Contents = dict[str, Any]  # what results are made of, by the names of the format


def write(document: Document, path: str | os.PathLike[str]) -> None:
    encoder = Writer()
    target = Path(path).expanduser().resolve()
    results = encoder.record(document, schema.RESULTS)
    head = {"format": _FORMAT, "version": VERSION, "release": __version__}
    manifest = json.dumps({**head, "results": results}, allow_nan=False).encode()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist.")
    needed = _rehearse(manifest, encoder.arrays)
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        for compression in (zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED):
            with open(draft, "wb") as stream:
                _write(stream, manifest, encoder.arrays, compression)
                stream.flush()
                os.fsync(stream.fileno())
            if needed <= _allowance(draft.stat().st_size):  # or else loading would refuse it
                break
        if target.exists():
            draft.chmod(target.stat().st_mode & 0o777)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _rehearse(manifest: bytes, arrays: list[np.ndarray]) -> float:
    """Read what is about to be written, and return what that takes of the allowance."""
    budget = Budget(plenty := 2**62)
    budget.spend(_JSON_EXPANSION * len(manifest) + sum(array.nbytes + 256 for array in arrays))
    try:
        _document(json.loads(manifest), arrays.__getitem__, budget)
    except (ValueError, TypeError, LookupError) as error:
        raise StorageError(
            f"These results could not be read back ({error}), so they were not saved. Use "
            "numbers, text or dates as labels."
        ) from error
    return plenty - budget.left


def _write(stream: IO[bytes], manifest: bytes, arrays: list[np.ndarray], compression: int) -> None:
    with zipfile.ZipFile(stream, "w", compression, compresslevel=1) as archive:
        with archive.open(_MANIFEST, "w", force_zip64=True) as member:
            member.write(manifest)
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _allowance(file_size: int) -> int:
    return _MIN_ALLOWANCE + _MAX_EXPANSION * file_size


def read(
    path: str | os.PathLike[str], convert: Callable[[Document], object], max_bytes: int | None
) -> object:
    """What ``convert`` makes of the file's document. Whatever fails in it counts as damage."""
    with open(Path(path).expanduser(), "rb") as stream:
        limit = max_bytes or _allowance(os.fstat(stream.fileno()).st_size)
        try:
            with muted(), np.errstate(all="ignore"):  # damage is reported as an error
                return convert(_read(zipfile.ZipFile(stream), Budget(limit)))
        except StorageError:
            raise
        except TooLarge:
            raise StorageError(
                f"{os.fspath(path)!r} unpacks to more than {limit / 2**20:,.0f} MB, which is out "
                "of proportion to its size. If you trust it, raise max_bytes."
            ) from None
        except MemoryError:
            raise StorageError(f"{os.fspath(path)!r} does not fit in the memory.") from None
        except Exception as error:  # damage can surface anywhere in zipfile, json, numpy or pandas
            raise StorageError(
                f"{os.fspath(path)!r} is damaged, or is not a panelgroups results file "
                f"({type(error).__name__}: {error!s:.200}). Get another copy, or save the results "
                "again."
            ) from error


def _read(archive: zipfile.ZipFile, budget: Budget) -> Document:
    def content(name: str, expansion: int) -> bytes:
        member = archive.getinfo(name)
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Damage("unknown compression")
        budget.spend(expansion * member.file_size)
        with archive.open(member) as stream:  # reaching the end verifies the checksum
            return stream.read(member.file_size + 1)

    @cache
    def array(number: int) -> np.ndarray:
        return _array(content(f"arrays/{number:d}.npy", 1))

    return _document(json.loads(content(_MANIFEST, _JSON_EXPANSION)), array, budget)


def _array(content: bytes) -> np.ndarray:
    stream = io.BytesIO(content)
    is_first = np.lib.format.read_magic(stream) == (1, 0)
    header = (
        np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
    )
    shape, by_column, dtype = header(stream)
    if (
        dtype.kind not in ARRAY_KINDS
        or math.prod(shape) * dtype.itemsize != len(content) - stream.tell()
    ):
        raise Damage("an array is not as long as it says")
    values = np.frombuffer(content, dtype, offset=stream.tell())
    return values.reshape(shape, order="F" if by_column else "C").copy("K")


def _document(manifest: Any, array: Callable[[int], np.ndarray], budget: Budget) -> Document:
    version = manifest["version"]
    if manifest["format"] != _FORMAT or type(version) is not int or version < 1:
        raise Damage("unknown format")
    if version > VERSION:
        raise StorageError(
            f"The file has format version {version}, from a newer panelgroups; this release reads "
            f"up to version {VERSION}. Upgrade panelgroups."
        )
    try:
        if version == 1:
            document: Any = version_1.migrate(manifest["nodes"], array, budget)
        else:
            document = decode(manifest["results"], array, budget)
        if version == 3:
            document = version_3.migrate(document)
        check(schema.RESULTS, document, "results", budget)
    except (Damage, LookupError):
        if _numbers(manifest.get("release")) > _numbers(__version__):
            raise StorageError(
                f"The file is from the newer panelgroups {manifest['release']:.20}, and holds "
                f"something that {__version__} does not know. Upgrade panelgroups."
            ) from None
        raise
    return document


def _numbers(release: object) -> list[int]:
    return (
        [int(part) for part in re.findall(r"\d{1,9}", release[:40])]
        if isinstance(release, str)
        else []
    )
