"""How much memory this process may use, and the guard against asking for more."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import psutil

from panelgroups.exceptions import PanelDataError

LIMIT_VARIABLE = "PANELGROUPS_MEMORY_LIMIT"
_SMALL_REQUEST = 2**24  # any machine has this much, so the limits need not be looked up
_MEMBERSHIP = Path("/proc/self/cgroup")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def require_memory(n_bytes: float, what: str, alternative: str) -> None:
    """Refuse an allocation of more than half of the memory that the process may use."""
    given = os.environ.get(LIMIT_VARIABLE)
    if not given and n_bytes < _SMALL_REQUEST:
        return
    total = _read_size(given) if given else available_memory()
    if n_bytes > total / 2:
        raise PanelDataError(
            f"{what} would need {n_bytes / 2**30:,.1f} GB of memory, and this process may use "
            f"{total / 2**30:,.1f} GB. {alternative} To allow more, set the environment variable "
            f"{LIMIT_VARIABLE}, for example to 64GB."
        )


def available_memory() -> int:
    """The least of the machine's memory and of the limits on the container and the process."""
    return min([psutil.virtual_memory().total, *_container_limits(), *_process_limits()])


def _read_size(text: str) -> float:
    match = re.fullmatch(r"\s*(inf|\d+\.?\d*(?:e\d+)?)\s*([kmgt]?)i?b?\s*", text.lower())
    if not match:
        raise ValueError(f"{LIMIT_VARIABLE}={text!r} is not a size. Write it as 64GB, or inf.")
    return float(match[1]) * 1024 ** " kmgt".index(match[2] or " ")


def _container_limits() -> Iterator[int]:
    """Of Linux control groups, versions 2 and 1. A limit on any ancestor binds too."""
    paths = {Path(line.split(":", 2)[-1].lstrip("/")) for line in _text(_MEMBERSHIP).splitlines()}
    for folder in {Path(), *paths, *(parent for path in paths for parent in path.parents)}:
        for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
            limit = _text(_CONTROL_GROUPS / file).strip()
            if limit.isdigit():
                yield int(limit)


def _process_limits() -> list[int]:
    try:
        import resource
    except ImportError:  # Windows
        return []
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return [limit for limit in limits if limit > 0]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
