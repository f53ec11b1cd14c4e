import contextlib
import ctypes

from epicscorelibs.path import get_lib
from hypothesis import given
from hypothesis import strategies as st

from cagw.ca import checks, dbr, wire
from cagw.ca.wire import Command, Eca, Header, ProtocolError

shorts, longs = st.integers(0, 2**16 - 1), st.integers(0, 2**32 - 1)
sizes = longs | st.integers(0xFFFD, 0x10001)
headers = st.builds(Header, shorts, sizes, shorts, sizes, longs, longs)


@given(headers, st.binary(max_size=5))
def test_a_header_survives_the_wire_and_no_part_of_one_parses(header, before):
    data = before + wire.pack_header(*header)
    assert wire.parse_header(data, len(before)) == (header, len(data))
    assert all(wire.parse_header(data[:end], len(before)) is None for end in range(len(data)))


@given(headers, st.binary(max_size=50).filter(lambda text: b"\0" not in text))
def test_an_error_quotes_its_request(request, text):
    ((_, payload),) = wire.split_datagram(wire.error(request, 1, Eca.PUTFAIL, text))
    assert wire.parse_error(payload) == (request, text)


messages = st.builds(wire.message, st.integers(0, 30), payload=st.binary(max_size=30))
cut_short = st.builds(
    lambda parts, cut: b"".join(parts)[: -cut or None], st.lists(messages), st.integers(0, 20)
)


@given(st.binary(max_size=200) | cut_short)
def test_any_datagram_is_split_whole_or_refused(datagram):
    with contextlib.suppress(ProtocolError):
        parts = list(wire.split_datagram(datagram))
        assert all(len(payload) == header.size for header, payload in parts)
        assert sum(16 + header.size for header, _ in parts) == len(datagram)


@given(st.lists(messages))
def test_a_sound_datagram_is_split_into_its_messages(sent):
    parts = wire.split_datagram(b"".join(sent))
    assert [wire.pack_header(*header) + payload for header, payload in parts] == sent


@given(st.integers(0, 45), st.integers(0, 5), st.binary(max_size=500))
def test_a_write_is_refused_only_with_cause_and_is_never_short_or_misaligned(
    dtype, elements, payload
):
    header = Header(Command.WRITE, len(payload), dtype, elements, 0, 0)
    try:
        value = checks.checked_value(header, payload)
    except ProtocolError:
        assert dtype >= dbr.TYPE_COUNT or len(payload) < dbr.size_of(dtype, elements)
    else:
        assert len(value) % 8 == 0
        assert len(value) >= dbr.size_of(dtype, max(elements, 1))


def test_the_dbr_layouts_are_those_of_libca():
    ctypes.CDLL(get_lib("Com"), mode=ctypes.RTLD_GLOBAL)
    libca = ctypes.CDLL(get_lib("ca"))

    def table(name):
        return tuple((ctypes.c_ushort * dbr.TYPE_COUNT).in_dll(libca, name))

    assert table("dbr_value_offset") == dbr.VALUE_OFFSET
    assert table("dbr_value_size") == dbr.VALUE_SIZE
    assert table("dbr_size") == tuple(dbr.size_of(dtype, 1) for dtype in range(dbr.TYPE_COUNT))


def test_an_encoded_value_carries_its_time_and_is_clamped_to_its_type():
    scalar = dbr.Scalar(70000, dbr.EPICS_EPOCH + 5.5)
    assert dbr.encode(scalar, 19) == bytes(4) + b"".join(
        n.to_bytes(4) for n in (5, 500_000_000, 70000)
    )
    assert dbr.encode(scalar, dbr.SHORT) == (32767).to_bytes(2)
