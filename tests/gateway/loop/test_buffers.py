from cagw.gateway.loop.buffers import Buffers


def test_a_buffer_is_used_again_only_when_not_even_a_view_of_it_is_left():
    buffers = Buffers()
    view = memoryview(buffers.take(100))[10:]
    view[0] = 7
    assert buffers.take(100)[10] == 0
    del view
    assert buffers.take(100)[10] == 7
