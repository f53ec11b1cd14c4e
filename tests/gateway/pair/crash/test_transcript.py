"""The partner's copy of the output is the output, however it is cut up and whatever is lost."""

from hypothesis import given
from hypothesis import strategies as st

from cagw.gateway.pair.crash.transcript import Blob, Transcript

FATES = ["inline", "blob", "unfinished", "abandoned", "left out"]


@given(st.lists(st.tuples(st.integers(2, 9), st.sampled_from(FATES)), max_size=20), st.integers(0))
def test_it_knows_exactly_the_bytes_since_the_last_gap_and_before_an_unfinished_blob(parts, trim):
    output, transcript, start, stop = b"", Transcript(0), 0, None
    for size, fate in parts:
        position, data = len(output), bytes(range(len(output), len(output) + size))
        output += data
        if fate == "left out":
            continue
        if position != transcript.end:
            start, stop = position, None
        blob = Blob(size)
        blob.add(data[:1])
        blob.add(data[1:] * (fate == "blob"))
        blob.is_closed = fate != "unfinished"
        transcript.add(position, data if fate == "inline" else blob)
        if fate == "abandoned":
            start, stop = len(output), None
        elif fate == "unfinished" and stop is None:
            stop = position
    stop = transcript.end if stop is None else stop
    assert transcript.known() == range(start, stop + 1)
    acknowledged = start + trim % (stop - start + 1)
    transcript.trim(acknowledged)
    assert acknowledged in transcript.known()
    assert transcript.between(acknowledged, stop) == output[acknowledged:stop]
