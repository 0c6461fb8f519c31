import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline
from numpy.testing import assert_allclose

import kolmocli
from tests.running import CASES, kolmo

PAPER = CASES / "paper.yaml"


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    """Run a command with --plot, and give back its figure."""

    def draw(*arguments, **keywords):
        figures = []
        monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: figures.append(self))
        run = kolmo(*arguments, "--plot", tmp_path / "figure.png", **keywords)
        assert run.code == 0, run.err
        return figures[0]

    return draw


@pytest.mark.parametrize(
    ("kind", "magic"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")]
)
def test_the_same_input_gives_the_same_file(tmp_path, monkeypatch, kind, magic):
    contents = set()
    for day in ("0", "86400"):
        monkeypatch.setenv("SOURCE_DATE_EPOCH", day)  # Matplotlib's clock
        assert kolmo("approximate", PAPER, "--plot", tmp_path / f"a.{kind}").code == 0
        contents.add((tmp_path / f"a.{kind}").read_bytes())
    assert len(contents) == 1
    assert contents.pop().startswith(magic)


def test_bands_cover_the_whole_period_at_the_right_width(drawn):
    model = "period: 2*pi\nstate: {x: 0}\nf: {x: cos(t) + sin(t) - x}\ndiffusion: {x: sqrt(2)}"
    [axes] = drawn("approximate", "-", "--times", 1, stdin=model).axes
    for band, score in zip(axes.collections, (1.959964, 0.674490), strict=True):
        t, x = band.get_paths()[0].vertices.T
        assert_allclose([t.min(), t.max()], [0, 2 * np.pi])
        assert_allclose(np.abs(x - np.sin(t)), score, rtol=1e-5)


def test_a_wide_range_gets_a_log_axis(drawn):
    assert (
        drawn("approximate", CASES / "trough.yaml", "--method=plna").axes[0].get_yscale() == "log"
    )
    assert drawn("approximate", PAPER).axes[0].get_yscale() == "linear"


def share_inside(outline, result):
    """Of points drawn from the law of an approximation at its first time."""
    points = np.random.default_rng(0).multivariate_normal(
        result.gaussian_mean[0], result.gaussian_covariance[0], 40_000
    )
    return Outline(outline).contains_points(np.exp(points) if result.log_states else points).mean()


def test_the_ellipses_hold_what_they_say(drawn):
    ring = drawn("approximate", PAPER).axes[2].lines[0].get_xydata()
    result = kolmocli.approximate(kolmocli.load(PAPER))
    assert share_inside(ring, result) == pytest.approx(0.95, abs=0.005)


def test_contours_follow_the_density_and_hold_what_they_say(drawn):
    path = CASES / "predator-prey.yaml"
    [axes] = drawn("density", path).axes
    assert axes.get_xscale() == axes.get_yscale() == "linear"
    result = kolmocli.density(kolmocli.load(path))
    for patch, share in zip(axes.patches, (0.99, 0.95, 0.8, 0.5), strict=True):
        heights = result.law.density(*patch.get_xy().T)
        assert_allclose(heights, heights[0], rtol=1e-9)
        assert share_inside(patch.get_xy(), result.approximation) == pytest.approx(share, abs=0.01)


def test_many_states_are_cut_to_thirty_and_the_title_says_so(drawn):
    states = [f"x{i}" for i in range(32)]
    model = (
        f"period: 2*pi\nstate: {dict.fromkeys(states, 1)}\nf: {[f'cos(t) - {x}' for x in states]}"
    )
    figure = drawn("approximate", "-", "--variances-only", stdin=model)
    assert len(figure.axes) == 30
    assert figure.get_suptitle().startswith("First 30 of 32")


@pytest.mark.parametrize(
    "command",
    [
        ["approximate"],
        ["transient", "--times=1"],
        ["transient", "--times=0"],
        ["density", "--states=x"],
    ],
)
def test_labels_stay_text_and_a_state_may_lack_noise(tmp_path, command):
    model = (
        r"name: '$\nosuch$ 猎物'" + "\nstate: {x: 1, y: 0}\nf: {x: -x, y: -y}\ndiffusion: {x: 1}"
    )
    run = kolmo(command[0], "-", *command[1:], "--plot", tmp_path / "a.svg", stdin=model)
    assert run.code == 0, run.err
    assert "nosuch" in (tmp_path / "a.svg").read_text(encoding="utf-8")
