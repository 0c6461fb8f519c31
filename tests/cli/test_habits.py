"""What users type out of habit: it works, or is answered with what to type instead."""

import math

import pytest
from numpy.testing import assert_allclose

from tests.running import CASES, kolmo

PAPER = CASES / "paper.yaml"
OU = "state: {x: 1}\nf: {x: 1 - x}\ndiffusion: {x: 0.1}\n"
SEASONAL = """
parameters: {T: 8}
forcing: {u: {times: [0, 1, 3], values: [1, 2, 4]}}
state: {x: 1}
f: {x: u + sin(2*pi*t/period) - x}
diffusion: {x: 0.01}
"""


@pytest.mark.parametrize("period", ["4", "T/2"])
def test_the_period_may_come_from_the_option_alone(period, tmp_path):
    written = kolmo("approximate", "-", "--format", "json", stdin=f"period: 4{SEASONAL}")
    path = tmp_path / "model.yaml"
    path.write_text(SEASONAL)
    for source in ("-", path):
        given = kolmo("approximate", source, "--format", "json", "--period", period, stdin=SEASONAL)
        assert given.json == written.json
    assert "--period" in kolmo("approximate", path).err
    assert "must be positive" in kolmo("approximate", path, "--period", 0).err


@pytest.mark.parametrize(
    ("lines", "warned"),
    [
        ("parameters: {epsilon: 0.01}", True),
        ("parameters: {ε: 0.01}", True),
        ("parameters: {epsilon: 0.01}\ng: {x: epsilon}", False),
        ("parameters: {eps: 0.01}\nepsilon: 0.5", False),
    ],
)
def test_a_noise_level_among_the_parameters_is_pointed_out(lines, warned):
    run = kolmo("approximate", "-", stdin=OU + lines)
    assert (run.code, "[epsilon_unused]" in run.err) == (0, warned)


@pytest.mark.parametrize(
    ("name", "encoding", "warned"),
    [("Полёвки", "cp1251", True), ("Полёвки", "utf-8", False), ("Größe", "cp1252", False)],
)
def test_a_name_in_a_foreign_code_page_is_pointed_out(name, encoding, warned):
    run = kolmo("approximate", "-", stdin=f"name: {name}\n{OU}".encode(encoding))
    assert (run.code, "[guessed_encoding]" in run.err) == (0, warned)


@pytest.mark.parametrize(
    ("label", "encoding", "warned"),
    [("Łódź", "cp1250", True), ("Łódź", "utf-16", False), ("Lodz", "cp1250", False)],
)
def test_labels_in_a_guessed_code_page_are_pointed_out(label, encoding, warned, tmp_path):
    table = tmp_path / "sets.csv"
    table.write_text(f"site,b\n{label},0.5\n", encoding=encoding)
    run = kolmo("sweep", PAPER, "--table", table)
    assert (run.code, "[guessed_encoding]" in run.err) == (0, warned)


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        ("-x < -1.1", math.erfc(1) / 2),
        ("abs(x - 1) > 0.1", math.erfc(1)),
        ("abs(1 - x) <= 0.1", math.erf(1)),
        ("abs(abs(x - 1) - 0.2) < 0.1", math.erf(3) - math.erf(1)),
        ("max(x, 1.05) < 1.1", 1 - math.erfc(1) / 2),
        ("abs(x - 1) > 2", math.erfc(20)),
    ],
)
def test_events_with_signs_and_distances(event, expected):
    run = kolmo("probability", "-", event, "-q", stdin=OU)
    assert_allclose(run.columns["probability"], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        (("approximate", "seir"), "kolmo examples seir > seir.yaml"),
        (("approximate", "models/seir.yaml"), "kolmo examples seir > seir.yaml"),
        (("approximate", PAPER, "--set", "b=0.4,m0=0.2"), "Repeat the option"),
        (("sweep", PAPER, "--vary", "b=1,2,m0=1,2"), "Repeat the option"),
        (("approximate", PAPER, "--certificate", "-"), "must name a file"),
        (("sweep", PAPER, "--table", "-"), "must name a file"),
    ],
)
def test_a_slip_gets_the_right_advice_and_leaves_no_file(arguments, hint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = kolmo(*arguments)
    assert (run.code, run.out, list(tmp_path.iterdir())) == (2, "", [])
    assert hint in run.err


def test_a_row_named_like_a_derivative():
    assert "state alone: 'x'" in kolmo("check", "-", stdin="state: {x: 1}\nf: {dx/dt: -x}").err


@pytest.mark.parametrize(
    "call", ["max(x, 0,5*x)", "min(0,5*x, 1)", "max(x,0,5)", "mod(x, 0,5)", "where(x > 1, 0,5, 1)"]
)
def test_a_decimal_comma_never_passes_for_another_argument(call):
    run = kolmo("check", "-", stdin=f"state: {{x: 1}}\nf:\n  x: {call} - x")
    assert run.code == 2
    assert "point" in run.err


def test_a_comma_that_a_function_needs_is_no_decimal_comma():
    run = kolmo("approximate", "-", stdin="state: {x: 1}\nf:\n  x: 10 - max(0,5*x)")
    assert_allclose(run.columns["mean.x"], 2)


def test_a_fraction_may_be_given_in_per_cent():
    run = kolmo("approximate", "-", "--quantiles", "2.5%,97.5 %", stdin=OU)
    assert list(run.columns)[-2:] == ["q0.025.x", "q0.975.x"]
