"""One zip file: ``manifest.json``, and ``arrays/<number>.npy`` for each numeric array."""

import json
import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from panelgroups import _checks
from panelgroups._version import __version__
from panelgroups.exceptions import StorageError
from panelgroups.panel.scope import callers_names
from panelgroups.storage.codec import Reader, Writer

VERSION = 1
_FORMAT, _MANIFEST = "panelgroups results", "manifest.json"


def save(results: Any, path: str | os.PathLike[str]) -> None:
    writer, target = Writer(), Path(path).expanduser().resolve()
    writer.encode(results)
    manifest = {
        "format": _FORMAT,
        "version": VERSION,
        "release": __version__,
        "nodes": writer.nodes,
    }
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as stream:
            _write(stream, manifest, writer.arrays)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode & 0o777)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _write(stream: IO[bytes], manifest: dict[str, Any], arrays: list[np.ndarray]) -> None:
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(_MANIFEST, "w", force_zip64=True) as member:
            member.write(json.dumps(manifest, allow_nan=False).encode())
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(
    path: str | os.PathLike[str], trust: bool = False, eval_env: int | Mapping[str, Any] = 0
) -> Any:
    """Read results that ``save`` wrote.

    Loading runs nothing from the file. The stored formula is evaluated only when new rows are
    predicted or classified, and then only if it keeps to arithmetic and well-known functions.

    Parameters
    ----------
    path : str or path-like
    trust : bool, default False
        Evaluate the formula whatever it holds. It can then run any code.
    eval_env : int or dict, default 0
        With ``trust``, where to find the user's own functions that the formula calls: how many
        frames above the caller, or the names themselves.

    Returns
    -------
    Results
        Of the class that was saved.

    Raises
    ------
    StorageError
        If the file is damaged, is not a results file, or has a later format.
    """
    _checks.flag("trust", trust)
    if eval_env != 0 and not trust:
        raise ValueError("eval_env lets the file's formula call your code, so it needs trust=True.")
    namespace = callers_names(eval_env) if trust else None
    with open(Path(path).expanduser(), "rb") as stream:
        try:
            return _read(zipfile.ZipFile(stream), namespace)
        except (StorageError, MemoryError):
            raise
        except Exception as error:  # damage can surface anywhere in zipfile, json, numpy or pandas
            raise StorageError(
                f"{os.fspath(path)!r} is damaged, or is not a panelgroups results file "
                f"({type(error).__name__}: {error}). Get another copy, or save the results again."
            ) from error


def _read(archive: zipfile.ZipFile, namespace: Mapping[str, Any] | None) -> Any:
    def array(number: int) -> np.ndarray:
        with archive.open(f"arrays/{number}.npy") as member:
            values = np.lib.format.read_array(member, allow_pickle=False)
            if member.read():  # reaching the end also verifies the checksum
                raise ValueError("an array is longer than it says")
        return values

    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["format"] != _FORMAT or manifest["version"] < 1:
        raise ValueError("unknown format")
    if manifest["version"] > VERSION:
        raise StorageError(
            f"The file has format version {manifest['version']}, from a newer panelgroups; this "
            f"release reads up to version {VERSION}. Upgrade panelgroups."
        )
    results = Reader(array, namespace).read(manifest["nodes"])
    if not hasattr(type(results), "summary"):
        raise ValueError("it holds no results")
    return results
