"""Adds up what an attempt's processes have used, and which hosts were blocked for them."""

from adapters.site import Site
from adapters.supervisor.job import Exit
from domain.task.attempt import Footprint

_NOTE = "footprint"  # of the jobs that have been removed


def measure(site: Site) -> Footprint:
    """Returns the footprint of all the site's jobs that have ended."""
    total = _noted(site)
    for end in site.exits():
        total = total.joined(_of(end))
    return total


def keep(site: Site, end: Exit) -> None:
    """Notes the footprint of a job whose files are about to be removed."""
    site.remember(_NOTE, _noted(site).joined(_of(end)).model_dump_json())


def _noted(site: Site) -> Footprint:
    return Footprint.model_validate_json(site.recall(_NOTE) or "{}")


def _of(end: Exit) -> Footprint:
    return Footprint(peak_memory_mb=end.peak_memory_mb, blocked_hosts=end.blocked_hosts)
