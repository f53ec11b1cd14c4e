"""caproto was written independently, so a number that both have is unlikely to be a slip."""

import ctypes

import caproto
from caproto import ChannelType

from cagw.ca import dbr, environment, wire
from cagw.ca.wire import Command, Eca


def constants(holder):
    return {name: value for name, value in vars(holder).items() if name.isupper()}


def test_every_command_number_is_caprotos():
    def number(name):
        stem = "Beacon" if name == "RSRV_IS_UP" else name.title().replace("_", "")
        kinds = [getattr(caproto, stem + end, None) for end in ("Request", "Response", "")]
        return next(filter(None, kinds)).ID

    assert constants(Command) == {name: number(name) for name in constants(Command)}


def test_every_status_code_is_caprotos():
    assert constants(Eca) == {
        name: caproto.CAStatus[f"ECA_{name}"].value.code_with_severity for name in constants(Eca)
    }


def layout_in_caproto(dtype):
    """Where the value begins, and the size of one element."""
    # caproto gives this type a time stamp. EPICS base lays it out as STS_STRING, and so do we.
    if dtype == ChannelType.CTRL_STRING:
        dtype = ChannelType.STS_STRING
    structure = caproto.DBR_TYPES[dtype]
    if "value" in dict(structure._fields_):
        return structure.value.offset, structure.value.size
    element = caproto.DBR_TYPES[caproto.native_type(dtype)]
    return ctypes.sizeof(structure), ctypes.sizeof(element)


def test_every_dbr_type_has_caprotos_value_offset_and_size():
    layouts = [layout_in_caproto(dtype) for dtype in sorted(ChannelType)]
    assert list(zip(dbr.VALUE_OFFSET, dbr.VALUE_SIZE, strict=True)) == layouts
    assert [dbr.size_of(dtype, 3) for dtype in range(dbr.TYPE_COUNT)] == [
        offset + 3 * size for offset, size in layouts
    ]


def test_the_dbr_types_have_caprotos_numbers_and_base_types():
    named = {"INT": dbr.SHORT} | {
        name: number for name, number in constants(dbr).items() if name in ChannelType.__members__
    }
    assert len(named) == 11
    assert named == {name: ChannelType[name] for name in named}
    assert set(dbr.TIME_TYPES) == {it for it in ChannelType if it.name.startswith("TIME_")}
    # caproto counts each of the last four as a base type of its own.
    ordinary = range(dbr.PUT_ACKT)
    assert [dbr.BASE_TYPE[it] for it in ordinary] == [caproto.native_type(it) for it in ordinary]


def test_the_masks_rights_severities_and_other_constants_are_caprotos():
    events, rights = caproto.SubscriptionType, caproto.AccessRights
    severities = caproto.AlarmSeverity
    pairs = [
        (wire.VALUE_EVENTS, events.DBE_VALUE),
        (wire.LOG_EVENTS, events.DBE_LOG),
        (wire.ALARM_EVENTS, events.DBE_ALARM),
        (wire.PROPERTY_EVENTS, events.DBE_PROPERTY),
        (wire.READ_ACCESS, rights.READ),
        (wire.WRITE_ACCESS, rights.WRITE),
        (wire.DO_REPLY, caproto.DO_REPLY),
        (wire.DONT_REPLY, caproto.NO_REPLY),
        (wire.MINOR_VERSION, caproto.DEFAULT_PROTOCOL_VERSION),
        (dbr.MINOR_ALARM, severities.MINOR_ALARM),
        (dbr.MAJOR_ALARM, severities.MAJOR_ALARM),
        (dbr.INVALID_ALARM, severities.INVALID_ALARM),
        (dbr.STRING_BYTES, caproto.MAX_STRING_SIZE),
        (dbr.EPICS_EPOCH, caproto.EPICS2UNIX_EPOCH),
        (environment.SERVER_PORT, caproto.EPICS_CA1_PORT),
        (environment.REPEATER_PORT, caproto.EPICS_CA2_PORT),
    ]
    assert [ours for ours, _ in pairs] == [theirs for _, theirs in pairs]
