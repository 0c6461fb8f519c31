"""`kolmo verify-pd` as a user runs it."""

import json
import re

import pytest

from tests.certify.models import chain_text
from tests.running import CASES, kolmo

PAPER, TWINS = CASES / "paper.yaml", CASES / "twins.yaml"
UNDECIDED = "period: 2*pi\nstate: {x: 1}\nf: {x: (2 + sin(t))*(2 - x^2)}\ndiffusion: {x: x^2 - 2}"


def words(run):
    return " ".join(re.sub(r"\x1b\[\d+m", "", run.out).split())


def test_exit_codes():
    assert kolmo("verify-pd", PAPER).code == 0
    assert kolmo("verify-pd", TWINS).code == 1
    assert kolmo("verify-pd", CASES / "unstable.yaml").code == 3
    undecided = kolmo("verify-pd", "-", stdin=UNDECIDED, terminal=True)
    assert undecided.code == 4
    assert "inconclusive, rank 0 to 1 of 1" in words(undecided)


def test_csv_has_a_row_for_each_criterion():
    rows = kolmo("verify-pd", PAPER).rows
    assert {row["verdict"] for row in rows} == {"positive_definite"}
    assert [row["criterion"] for row in rows if row["decided"] == "true"] == ["full_noise_rank"]
    assert [row["outcome"] for row in rows[:6]] == ["holds", *["not_run"] * 5]
    assert 0 < float(rows[0]["rho"]) < float(rows[0]["lower_bound"])
    explained = kolmo("verify-pd", PAPER, "--explain").rows
    assert [row["outcome"] for row in explained[:6]] == ["holds"] * 6


def test_the_summary_gives_the_evidence():
    assert "x - y carries no noise" in words(kolmo("verify-pd", TWINS, terminal=True))
    law = words(kolmo("verify-pd", CASES / "sirs.yaml", "--method", "plna", terminal=True))
    assert "S + I + R is conserved" in law
    assert "The rest positive definite" in law
    assert "covariance of log(S), log(I), log(R)" in law


@pytest.mark.parametrize(
    ("name", "options", "phrases"),
    [
        ("relay", [], ["Algorithm 1", "ξ = 1", "pivots on 0.1839: depth η = 2", "K is adults"]),
        ("seir", ["--method", "plna"], ["Algorithm 3", "Algorithm 4", "depth δ"]),
        ("twins", [], ["invariant_subspace holds", "K is empty"]),
        ("turning-frame", [], ["numerical_null_vector holds"]),
        ("sirs", [], ["S + I + R: conserved"]),
        ("paper", ["--epsilon", "0"], ["ξ = 0", "unreached_states holds"]),
    ],
)
def test_explanation(name, options, phrases):
    text = words(kolmo("verify-pd", CASES / f"{name}.yaml", "--explain", *options, terminal=True))
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_explanation_of_a_long_chain():
    run = kolmo("verify-pd", "-", "--explain", stdin=chain_text(14), terminal=True)
    assert "one state at a time, in the order x1, x2, x3" in words(run)


def test_approximate_carries_the_same_certificate(tmp_path):
    saved, whole = tmp_path / "certificate.json", tmp_path / "all.json"
    assert kolmo("approximate", TWINS, "--certificate", saved, "-o", whole).code == 0
    alone = kolmo("verify-pd", TWINS, "--format", "json").json
    assert json.loads(saved.read_text()) == json.loads(whole.read_text())["certificate"] == alone
    for path in (saved, whole):
        run = kolmo("verify-pd", TWINS, "--check", path)
        assert (run.code, run.rows[0]["valid"], run.rows[0]["verdict"]) == (0, "true", "singular")


def test_check(tmp_path):
    path = tmp_path / "certificate.json"
    kolmo("verify-pd", PAPER, "-o", path)
    assert "certificate checks" in kolmo("verify-pd", PAPER, "--check", path, terminal=True).out
    other = kolmo("verify-pd", PAPER, "--check", path, "--set", "b=0.4", "--format", "json")
    assert (other.code, other.json["valid"]) == (1, False)
    assert "b is 0.5 there, and 0.4 here" in other.err
    assert kolmo("verify-pd", PAPER, "--check", path, "-o", path).code == 2
    path.write_bytes(path.read_text().encode("utf-16"))  # as PowerShell's > saves it
    assert kolmo("verify-pd", PAPER, "--check", path).code == 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is JSON"),
        (b"criterion,outcome\n", ":1:1: a certificate is JSON"),
        (b"\xff\x00\x81", "is JSON"),
        (b"[" * 100_000, "is JSON"),
        (b"[1]", "not a certificate"),
        (b'{"schema": "kolmo.certificate/2"}', "Upgrade"),
        (None, "cannot read"),
    ],
    ids=range(7),
)
def test_a_file_that_is_no_certificate(tmp_path, content, message):
    path = tmp_path / "certificate.json"
    if content is not None:
        path.write_bytes(content)
    run = kolmo("verify-pd", PAPER, "--check", path)
    assert (run.code, run.out) == (2, "")
    assert message in run.err
