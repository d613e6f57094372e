"""The command list of a push decides which refs an agent may move."""

import asyncio
from unittest import mock

from dulwich.protocol import PktLineParser, pkt_line
from hypothesis import example, given
from hypothesis import strategies as st

from adapters.git import smart_http
from domain.errors import Malformed
from tests.fuzz.inputs import cases, cuts, damaged_bytes, in_chunks

ids = st.sampled_from([b"0" * 40, b"a1" * 20, b"b2" * 32])
names = st.binary(min_size=1, max_size=8).map(lambda name: name.translate(None, b"\0\n"))
refs = names.map(b"refs/heads/".__add__) | st.just(b"refs/heads/" + b"x" * 2000)
updates = st.dictionaries(refs, ids, min_size=1, max_size=4)
capabilities = st.lists(st.sampled_from([b"report-status", b"side-band-64k", b"agent=git/2"]))
packs = st.sampled_from([b"", b"PACK\0\0\0\2", b"0000", b"0009more\n0000", b"0001"])


def push_body(updates, capabilities=(), pack=b"", is_shallow=False, ending=b""):
    lines = [b"%s %s %s" % (b"c" * len(new), new, ref) for ref, new in updates.items()]
    lines[0] += b"\0" + b" ".join(capabilities)
    if is_shallow:
        lines.insert(0, b"shallow " + b"d" * 40)
    return b"".join(pkt_line(line + ending) for line in lines) + pkt_line(None) + pack


def read(chunks):
    """Returns the push, and checks that no byte of the body is lost on its way to git."""

    async def body():
        for chunk in chunks:
            yield chunk

    async def read_all():
        stream = body()
        push = await smart_http.read_push(stream)
        assert push.raw + b"".join([chunk async for chunk in stream]) == b"".join(chunks)
        return push

    return asyncio.run(read_all())


def outcome(chunks):
    try:
        push = read(chunks)
    except Malformed:
        return None
    return push.updates, push.capabilities


def packets_in(content):
    packets = []
    parser = PktLineParser(packets.append)
    parser.parse(content)
    assert (packets.pop(), parser.get_tail()) == (None, b"")
    return packets


@cases(50)
@given(updates, capabilities, packs, st.booleans(), st.sampled_from([b"", b"\n"]), cuts)
def test_a_push_is_read_as_it_was_written_and_can_be_refused(
    updates, capabilities, pack, is_shallow, ending, cuts
):
    push = read(in_chunks(push_body(updates, capabilities, pack, is_shallow, ending), cuts))
    assert (push.updates, push.capabilities) == (updates, capabilities)

    report = push.refusal("no")
    if b"side-band-64k" in capabilities:
        report = b"".join(packet[1:] for packet in packets_in(report))
    assert packets_in(report) == [b"unpack ok\n", *(b"ng %s no\n" % ref[:1000] for ref in updates)]


@cases(100)
@given(damaged_bytes(st.builds(push_body, updates, capabilities, packs)), cuts)
@example(push_body({b"refs/heads/" + b"x" * 3000: b"a" * 40}), [900])  # just over the limit
def test_a_damaged_push_is_read_or_refused_however_it_is_cut(body, cuts):
    with mock.patch.object(smart_http, "_LONGEST_COMMAND_LIST", 2500):
        assert outcome(in_chunks(body, cuts)) == outcome([body])


def updates_that_git_reads(body):
    """Returns each ref's new id, as git's protocol defines the command list."""
    updates = {}
    while (length := int(body[:4], 16)) >= 4:
        line, body = body[4:length].removesuffix(b"\n"), body[length:]
        if not line.startswith(b"shallow "):
            _, new, ref = line.partition(b"\0")[0].split(b" ", 2)
            updates[ref] = new
    return updates


@cases(100)
@given(damaged_bytes(st.builds(push_body, updates, capabilities, packs)))
@example(push_body({b"refs/heads/a": b"a" * 40, b"refs/heads/b": b"0" * 40}, ending=b"\n"))
def test_a_damaged_push_that_is_read_hides_no_update_from_us(body):
    if read_by_us := outcome([body]):
        assert read_by_us[0] == updates_that_git_reads(body)
