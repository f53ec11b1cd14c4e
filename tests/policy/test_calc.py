import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cagw.policy.calc import VARIABLES, parse_calc
from rig.c_libraries import c_calc

OPERANDS = [
    *VARIABLES,
    *("val", "PI", "d2r", "R2D", "0", "1", "2", "31", "0.5", ".25", "3.", "1e10", "1E-3"),
    *("0xff", "0xFFFFFFFF", "4294967296", "Inf", "nan", "infinity"),
]
UNARY = """- ! ~ NOT ABS ACOS ASIN ATAN CEIL COS COSH EXP FLOOR ISINF LN LOG LOGE NINT SIN SINH
SQR SQRT TAN TANH"""
# Without %, which crashes the C code for one pair of operands. It has a test of its own.
BINARY = "|| | OR XOR && & AND << >> >>> < <= > >= = == # != + - * / ^ **"
EDGES = [
    0,
    -0.0,
    1,
    -1,
    2,
    0.5,
    -2.5,
    7,
    33,
    2**31,
    -(2**31) - 5,
    2**32 + 3,
    1e19,
    1e300,
    math.inf,
    -math.inf,
    math.nan,
]
variables = st.lists(st.sampled_from(EDGES), min_size=21, max_size=21).map(
    lambda row: list(map(float, row))
)


def compound(inner):
    def call(names, fewest, most):
        arguments = st.lists(inner, min_size=fewest, max_size=most).map(",".join)
        return st.builds("{}({})".format, st.sampled_from(names), arguments)

    return st.one_of(
        st.builds("{} {}".format, st.sampled_from(UNARY.split()), inner),
        st.builds("{} {} {}".format, inner, st.sampled_from(BINARY.split()), inner),
        st.builds("{}?{}:{}".format, inner, inner, inner),
        call(["", *UNARY.split()], 1, 1),
        call(["ATAN2", "FMOD"], 2, 2),
        call(["MAX", "min", "FINITE", "ISNAN"], 1, 4),
    )


expressions = st.recursive(st.sampled_from(OPERANDS), compound, max_leaves=8)


def assert_same(text, values):
    wanted = c_calc(text, values, 1.0)
    assert wanted is not None
    assert repr(parse_calc(text).evaluate(values, 1.0)) == repr(wanted)


@settings(max_examples=2000)
@given(expressions, variables)
def test_every_expression_gives_what_calc_perform_gives(text, values):
    assert_same(text, values)


@given(expressions, expressions, expressions, variables)
def test_assignments_give_what_calc_perform_gives(first, result, last, values):
    assert_same(f"A := {first}; A + {result}; B:={last}", values)


@pytest.mark.parametrize("operator", [*BINARY.split(), "%"])
def test_every_operator_agrees_at_the_edges(operator):
    for left in EDGES:
        for right in EDGES:
            if operator != "%" or right != -1 or abs(left) < 2**31:
                assert_same(f"A {operator} B", [float(left), float(right)] + [0.0] * 19)


@pytest.mark.parametrize("function", UNARY.split())
def test_every_function_agrees_at_the_edges(function):
    for value in EDGES:
        assert_same(f"{function}(A)", [float(value)] * 21)


SOUP = [
    *"ABN1.e()(),?:;- ",
    ":=",
    "0x",
    "OR",
    "AND",
    "MAX",
    "ATAN2",
    "SIN",
    "NOT",
    "1e999",
    "1e-999",
]


@settings(max_examples=3000)
@given(st.lists(st.sampled_from(SOUP), max_size=7).map("".join))
def test_nothing_is_accepted_that_epics_refuses_or_reads_differently(text):
    try:
        parse_calc(text)
    except ValueError:
        return
    assert_same(text, [float(n) for n in range(21)])


def test_rndm_lies_between_zero_and_one():
    values = {parse_calc("RNDM").evaluate([0.0] * 21) for _ in range(50)}
    assert len(values) > 1
    assert all(0 <= value <= 1 for value in values)


def test_length_and_nesting_are_limited_without_recursion_errors():
    assert parse_calc("+".join("1" * 2000)).evaluate([0.0] * 21) == 2000
    assert parse_calc("1|1&1<1+1*1^(" * 78 + "1" + ")" * 78).evaluate([0.0] * 21) == 1
    for text in (
        "(" * 500 + "1" + ")" * 500,
        "-" * 500 + "1",
        "1?1:" * 500 + "1",
        "1+" * 9000 + "1",
    ):
        with pytest.raises(ValueError, match=r"nests|over"):
            parse_calc(text)
