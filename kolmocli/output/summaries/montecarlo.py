"""The summaries of `simulate`, `validate` and `risk`."""

from __future__ import annotations

import math

import numpy as np

from kolmocli import api
from kolmocli.montecarlo import ENSEMBLES, Run
from kolmocli.output.summaries.groups import family_note, family_rows, is_abridged
from kolmocli.output.summaries.parts import course_cells, duration, heading, start_field
from kolmocli.output.terminal import Style, Terminal, number
from kolmocli.spec import Model
from kolmocli.wording import for_caller, percent

_MOST_COVARIANCES = 6  # in a summary
_MOST_ERRORS = 12  # of the means and variances of many indexed states
_MOST_RISKS, _LISTED_RISKS = 24, 10  # of more times than the first, a summary lists the second
_LEGEND = (
    "Errors are relative, averaged over time (the paper's Aee and Aev), and ± one standard error. "
    "'noise' is what sampling alone would show. 'plain' is without the control variate."
)

_STYLES: dict[str, Style] = {
    "within_tolerance": "good",
    "inconclusive": "warning",
    "past_tolerance": "bad",
}


def simulation_summary(result: api.Simulation, terminal: Terminal) -> list[str]:
    """The course of each state's sample mean and deviation, as far as there are paths."""
    order = np.argsort(result.t)
    order = order[result.count[order] >= min(2, result.run.paths)]
    facts = start_field(result.start_time, result.initial) + _run_fields(result.model, result.run)
    lines = heading(result.model, terminal) + terminal.fields(facts)
    if len(order):
        t, width = result.t[order], min(max((terminal.width - 44) // 2, 6), 24)
        starts = [number(x) if result.initial == "start" else "drawn" for x in result.model.start]
        courses = [*zip(result.states, starts, result.mean.T, result.variance.T, strict=True)]
        courses += [(name, "", x.mean, x.variance) for name, x in result.outputs.items()]
        rows = []
        for name, start, mean, variance in courses:
            columns = [mean[order], variance[order] ** 0.5][: min(result.run.paths, 2)]
            cells = ["no value", "", "", ""][: 2 * len(columns)]
            if np.isfinite(columns).all():
                cells = course_cells(terminal, t, columns, width)
            rows.append([name, start, *cells])
        end = f"t = {number(t[-1], _digits(result.run))}"
        header = ["state", "start", "mean", end, "sd", end][: len(rows[0])]
        names, last = [row[0] for row in rows], np.array([x[2][order[-1]] for x in courses])
        rows = family_rows(result.model, names, rows, last)
        lines += ["", *terminal.table(header, rows, "<><><>"[: len(header)])]
        lines += family_note(result.model, names, terminal)
    return [*lines, "", *terminal.paragraph(for_caller("For the numbers, add -o FILE.csv."), "dim")]


def _digits(run: Run) -> int:
    """Of a time. A start in 1950 takes up four of them."""
    return 7 if run.start_time else 4


def _run_fields(model: Model, run: Run) -> list[tuple[str, str]]:
    """How the paths were made, for a summary."""
    paths = f"{run.paths:,} to t = {duration(model, run.until, _digits(run))}, seed {run.seed}"
    for count, fate in (
        (run.fates.lost, "lost"),
        (
            run.fates.strayed,
            "had a reaction blocked" if run.scheme == "exact" else "left the domain",
        ),
        (run.fates.moved, "drawn outside the domain and started inside it"),
    ):
        paths += f"; {count:,} {fate}" if count else ""
    if run.scheme == "exact":
        return [("Paths", paths), ("Events", f"{run.steps:,} a path on average, each one exact")]
    if run.scheme == "collocation":
        return [("Paths", paths), ("Steps", "none: without noise, every path is the flow")]
    bias = (
        f"their bias is {number(round(run.bias.size, 1))} ± {max(run.bias.uncertainty, 0.1):.1f} "
        "sampling errors"
        if math.isfinite(run.bias.size)
        else "halving does not confirm them"
    )
    steps = f"{run.steps:,} of {run.scheme}, {number(run.dt, 3)} on average; {bias}"
    return [("Paths", paths), ("Steps", steps)]


def risk_summary(result: api.Risk, terminal: Terminal) -> list[str]:
    """The chance by each time, or by some evenly chosen ones, and how it was found."""
    start = start_field(result.start_time, result.initial)
    facts = [("Event", result.event), *(start or [("Start", "from the start values at t = 0")])]
    facts += _run_fields(result.model, result.run)
    if result.split.any():
        paths = f"{ENSEMBLES} ensembles of {result.ensemble_size:,} paths"
        facts.append(("Splitting", f"{paths}, in {result.split_steps:,} steps"))
    order = np.unique(result.t, return_index=True)[1]
    if len(order) > _MOST_RISKS:
        order = order[np.linspace(0, len(order) - 1, _LISTED_RISKS + 1).round().astype(int)[1:]]
    rows = [
        [
            number(result.t[k], _digits(result.run)),
            number(result.probability[k], 3 if result.probability[k] < 0.99 else 6),
            "± " + number(result.standard_error[k], 2),
            "splitting" if result.split[k] else f"{result.hits[k]:,} of the paths",
        ]
        for k in order
    ]
    note = "Each is the chance that the event has happened by then, ± one standard error."
    return [
        *heading(result.model, terminal),
        *terminal.fields(facts),
        "",
        *terminal.table(["by t", "probability", "", "from"], rows, ">><<"),
        "",
        *terminal.paragraph(note, "dim"),
    ]


def validation_summary(result: api.Validation, terminal: Terminal) -> list[str]:
    """The errors and tests of each method, and then the verdicts."""
    lines = [line for each in result.results for line in _report(each, terminal)]
    lines += [*terminal.paragraph(_LEGEND, "dim"), ""]
    for each in result.results:
        text = each.explanation
        lines += terminal.paragraph(text[0].upper() + text[1:], _STYLES[each.verdict])
    if result.rival is not None:
        better = result.better_method()
        tie = "This run cannot tell which of the two is better."
        lines += terminal.paragraph(
            f"{better} is the better of the two." if better else tie, "bold"
        )
    return lines


def _report(result: api.Validation, terminal: Terminal) -> list[str]:
    evidence, model = result.evidence, result.model
    schedule, marginals = evidence.schedule, evidence.marginals
    counted = schedule.times[schedule.counted]
    digits = _digits(evidence.run)
    compared = f"at {len(counted):,} times from t = {number(counted[0], digits)}"
    if schedule.relaxation is None:
        compared += ", with the transient law from the start values"
    else:
        compared += f"; the relaxation time is {duration(model, schedule.relaxation)}"
    entries = list(result.quantities())
    singles, pairs = entries[: 2 * len(model.reported)], entries[2 * len(model.reported) :]
    worst = sorted(pairs, key=lambda entry: -entry[1].controlled.value[entry[2]])
    if abridged := is_abridged(model, model.reported):
        singles.sort(key=lambda entry: -entry[1].controlled.value[entry[2]])
        del singles[_MOST_ERRORS:]
    firsts = [evidence.first_order] if evidence.first_order else []
    header = ["", "error", "", "noise", "plain", "noise", *["at order 1"] * len(firsts)]
    errors = [
        [
            name,
            percent(part.controlled.value[at]),
            "± " + percent(part.controlled.uncertainty[at], 1),
            *(percent(x[at]) for x in (part.controlled.noise, part.plain.value, part.plain.noise)),
            *(percent(first[len(at) - 1].controlled.value[at]) for first in firsts),
        ]
        for name, part, at in singles
        + (pairs if len(pairs) <= _MOST_COVARIANCES else worst[:_MOST_COVARIANCES])
    ]
    tests = [
        [name, "no spread", "", "", "", ""]
        if math.isnan(marginals.coverage[i])
        else [
            name,
            percent(marginals.coverage[i], 3),
            "± " + percent(marginals.coverage_uncertainty[i], 1),
            number(marginals.ks_distance[i], 2),
            number(marginals.ks_p[i], 2) if marginals.ks_p[i] > 1e-9 else "< 1e-9",
            number(marginals.ks_time[i], digits),
        ]
        for i, name in enumerate(model.reported)
    ]
    tests = family_rows(model, model.reported, tests, marginals.coverage)
    hidden = len(pairs) - _MOST_COVARIANCES
    others = f"{2 * len(model.reported) - _MOST_ERRORS} means and variances and " * abridged
    return [
        *heading(model, terminal),
        *terminal.fields([*_run_fields(model, evidence.run), ("Compared", compared)]),
        "",
        *terminal.table(header, errors, "<><>>>>"[: len(header)]),
        *(
            [terminal.text(f"and {others}{hidden} covariances with smaller errors", "dim")]
            * (hidden > 0)
        ),
        "",
        *terminal.table(["state", "in 95 % band", "", "KS distance", "p", "at t"], tests, "<><>>>"),
        *family_note(model, model.reported, terminal),
        "",
    ]
