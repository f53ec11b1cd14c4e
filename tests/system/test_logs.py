import logging

from cagw.system.logs import LINES_PER_WINDOW, WINDOW_SECONDS, Throttle


def record(line, when, level=logging.WARNING):
    return logging.makeLogRecord({"levelno": level, "lineno": line, "created": when, "msg": "text"})


def test_a_flood_of_one_kind_of_line_is_cut_and_counted_and_other_lines_pass():
    throttle = Throttle()
    assert sum(throttle.filter(record(1, 0)) for _ in range(1000)) == LINES_PER_WINDOW
    assert throttle.filter(record(2, 0))
    later = record(1, WINDOW_SECONDS)
    assert throttle.filter(later)
    assert f"{1000 - LINES_PER_WINDOW} more lines" in later.getMessage()


def test_lines_for_debugging_are_not_cut():
    throttle = Throttle()
    assert all(throttle.filter(record(1, 0, logging.DEBUG)) for _ in range(1000))
