"""Reads and writes the exact content of files in a mirror.

Bytes that are not UTF-8 become surrogates, so a text is written back just as it was read.
"""

import io
from collections.abc import Iterable, Mapping

from adapters.concurrency import in_thread
from adapters.git.runner import Git, split_paths
from domain.code_review.diffs import Entry

_LARGEST_TEXT = 1 << 20
_MOST_BYTES = 32 << 20

# A commit never changes, and one task after another lists the same base.
_last_listed: dict[str, Mapping[str, Entry]] = {}


async def entries_of(git: Git, commit: str) -> Mapping[str, Entry]:
    """Returns every file of the commit with this id, by its path."""
    if commit in _last_listed:
        return _last_listed[commit]
    entries = await in_thread(_parse_tree, await git.run("ls-tree", "-r", "-z", commit))
    _last_listed.clear()
    _last_listed[commit] = entries
    return entries


def _parse_tree(listing: bytes) -> dict[str, Entry]:
    entries = {}
    for line in split_paths(listing):
        description, _, path = line.partition("\t")
        mode, _, blob = description.split()
        entries[path] = Entry(mode, blob)
    return entries


async def read_texts(git: Git, blobs: Iterable[str]) -> dict[str, str]:
    """Returns the text of each blob, by its id. Missing, binary and large ones are left out."""
    asked = "".join(f"{blob}\n" for blob in dict.fromkeys(blobs) if blob.strip("0"))
    if not asked:
        return {}
    wanted = []
    room = _MOST_BYTES
    for line in (await git.run("cat-file", "--batch-check", stdin=asked.encode())).splitlines():
        blob, kind, *size = line.split()
        if kind == b"blob" and int(size[0]) <= min(_LARGEST_TEXT, room):
            wanted.append(blob + b"\n")
            room -= int(size[0])

    output = io.BytesIO(await git.run("cat-file", "--batch", stdin=b"".join(wanted)))
    texts = {}
    while header := output.readline().split():
        content = output.read(int(header[2]) + 1)[:-1]
        if b"\0" not in content:
            texts[header[0].decode()] = content.decode(errors="surrogateescape")
    return texts


async def write_text(git: Git, text: str, mode: str) -> Entry:
    """Stores a text as a blob, and returns the entry of a file that has it."""
    content = text.encode(errors="surrogateescape")
    return Entry(mode, await git.line("hash-object", "-w", "--stdin", stdin=content))


async def paths_containing(git: Git, commit: str, words: Iterable[str]) -> list[str]:
    """Returns the commit's text files that hold any of these strings."""
    patterns = "".join(f"{word}\n" for word in words).encode(errors="surrogateescape")
    output = await git.run("grep", "-IlzF", "-f", "-", commit, stdin=patterns, ok=(0, 1))
    return [name.partition(":")[2] for name in split_paths(output)]
