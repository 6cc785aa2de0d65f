"""The memory of a fresh process. This imports nothing that would add to it."""

from pathlib import Path


def peak_bytes() -> int:
    """From Linux's VmHWM, since ``ru_maxrss`` starts at the parent's peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line.split()[1] for line in lines if line.startswith("VmHWM")))
