from fractions import Fraction

import pytest

from kolmocli.spec import limits, loads
from tests.spec.building import drift_at, refusal, with_drift


def chained(section, first, step, count):
    lines = "".join(f"  a{i + 1}: {step.replace('@', f'a{i}')}\n" for i in range(count))
    return with_drift(f"a{count}", f"{section}:\n  a0: {first}\n{lines}")


PAST_A_LIMIT = {
    "file size": lambda: "#" * (limits.FILE_BYTES + 1),
    "flow nesting": lambda: "a: " + "[" * 200_000,
    "block nesting": lambda: "- " * 200_000 + "a",
    "aliases": lambda: (
        "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))
    ),
    "aliased text": lambda: with_drift("1", f"g: {{x: [&a {'x+' * 50_000}x{', *a' * 20}]}}"),
    "aliased definitions": lambda: with_drift(
        "1",
        f"definitions:\n  a: &a {'x+' * 50_000}x\n" + "".join(f"  a{i}: *a\n" for i in range(9999)),
    ),
    "aliased blanks": lambda: with_drift("1", f"g: {{x: [&a 1{' ' * 10**6}+1{', *a' * 10**5}]}}"),
    "brackets": lambda: with_drift("(" * 50_000 + "x" + ")" * 50_000),
    "powers": lambda: with_drift("x^" * 50_000 + "x"),
    "conditionals": lambda: with_drift("1 if x > 1 else " * 5000 + "0"),
    "remainders": lambda: with_drift("x" + " % t" * 5000),
    "nested abs": lambda: with_drift("abs(1 - " * 40 + "x" + ")" * 40),
    "wide max": lambda: with_drift(f"max({', '.join(f'x^{i}' for i in range(2000))})"),
    "long sum": lambda: with_drift("x+" * limits.FORMULA_SIZE + "x"),
    "doubling definitions": lambda: chained("definitions", "x", "sin(@) + cos(@)", 100),
    "deep definitions": lambda: chained("definitions", "x", "sin(@)", 5000),
    "squaring definitions": lambda: chained("definitions", "1.0000001", "@*@", 100),
    "doubling parameters": lambda: chained("parameters", "1", "sin(@) + cos(@)", 100),
    "deep parameters": lambda: chained("parameters", "1", "sin(@)", 5000),
    "long fractions": lambda: with_drift("+".join(f"1/{10**50 + i}" for i in range(20_000))),
    "long number": lambda: with_drift("0." + "1" * 5000),
    "long number and more": lambda: with_drift("a", f"parameters: {{a: {'1' * 10**6}*2}}"),
    "states": lambda: "state:\n" + "".join(f"  x{i}: 1\n" for i in range(limits.STATES + 1)),
    "table": lambda: with_drift("u", f"forcing: {{u: {{values: [{'1, ' * limits.TABLE_ROWS}1]}}}}"),
}


@pytest.mark.parametrize("case", PAST_A_LIMIT)
def test_past_a_limit(case):
    assert "limit" in refusal(PAST_A_LIMIT[case]()).split("\n")[0]


def test_a_sum_of_2000_terms():
    text = " + ".join(f"x/({i} + x)" for i in range(2000))
    assert drift_at(text) == float(sum(Fraction(2, i + 2) for i in range(2000)))


def test_a_sum_of_500_parameters_in_a_chain():
    text = chained("parameters", "0", "@ + 1", 500)
    total = " + ".join(f"a{i}" for i in range(501))
    model = loads(text + f"  total: {total}\n")
    assert model.parameters["total"] == 125_250


def test_a_running_total_of_300_definitions():
    assert drift_at("a300", rest=chained("definitions", "0", "@ + x", 300).split("\n", 4)[4]) == 600


def test_a_case_for_each_week():
    text = "".join(f"{week} if t < {week + 1} else " for week in range(52)) + "-1"
    assert drift_at(text, t=40.5) == 40


def test_the_deepest_nesting_allowed():
    depth = limits.NESTING - 1
    assert drift_at("sqrt(" * depth + "x" + ")" * depth, x=1) == 1
