"""Judges how much a change adds to its repo, which keeps every byte for ever."""

from collections.abc import Mapping
from dataclasses import dataclass

from domain.text import list_some

_MIB = 1024 * 1024
_FILES_NAMED = 5


@dataclass(frozen=True)
class SizeLimits:
    """The bytes of new content past which a change gets a warning, and past which it is refused."""

    warn_above: float = float("inf")
    refuse_above: float = float("inf")

    def files_to_leave_out(self, sizes: Mapping[str, int], earlier_bytes: int) -> list[str]:
        """Returns the largest files, as many as must go for the rest to be within the limit."""
        total = earlier_bytes + sum(sizes.values())
        too_large = []
        for path in _largest_first(sizes):
            if total <= self.refuse_above:
                break
            too_large.append(path)
            total -= sizes[path]
        return too_large

    def objection(self, left_out: list[str], sizes: Mapping[str, int]) -> str:
        """Returns the reason to reject a change from which these files were left out."""
        return (
            f"The change is over the limit of {_in_mib(self.refuse_above)} "
            f"(`limits.change_bytes`), so these were left out: {_listed(left_out, sizes)}."
        )


def size_warning(total: int, sizes: Mapping[str, int]) -> str:
    """Returns the warning for a change whose commits add `total` bytes, given its files' sizes."""
    warning = f"The change's commits hold {_in_mib(total)} (`limits.change_warning_bytes`)"
    if sum(sizes.values()) < total / 2:
        return f"{warning}, mostly in files that were later changed or removed."
    return f"{warning}. The largest files: {_listed(_largest_first(sizes), sizes)}."


def _largest_first(sizes: Mapping[str, int]) -> list[str]:
    return sorted(sizes, key=sizes.__getitem__, reverse=True)


def _listed(paths: list[str], sizes: Mapping[str, int]) -> str:
    return list_some([f"{path} ({_in_mib(sizes[path])})" for path in paths], _FILES_NAMED)


def _in_mib(size: float) -> str:
    return f"{size / _MIB:,.1f} MiB" if size >= _MIB / 10 else f"{size:,.0f} bytes"
