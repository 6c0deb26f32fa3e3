"""A history as the JSON that the page draws. Every string in it is text, never markup."""

import math
from collections import Counter

import numpy as np
from ase.units import Hartree
from dask.utils import format_bytes

from dasksparc.events import RESULT, Iteration
from dasksparc.physics.orbitals.occupations import SPIN_NAMES, frontier, gap
from dasksparc.views import findings, results
from dasksparc.views.field import richest_plane
from dasksparc.views.forecast import Forecast, forecast, present_scf
from dasksparc.views.history import BaseHistory, Board, History, ListHistory, Point
from dasksparc.views.panels import BLUE, ORANGE, Json, data_of, empty, named_system, page_of
from dasksparc.views.structure import colours, structure
from dasksparc.views.table import status_of
from dasksparc.views.underway import duration

SHOWN_WITH_MOTION = 60  # iterations: more would blur the saw-tooth of a relaxation
SMALLEST_SHARE = 0.005  # of the time, for a phase to be named
PHASE_COLOURS = {
    "filter": BLUE, "projection": "#6baed6", "eigenproblem": "#7b5ea7", "rotation": "#3a9d6e", "exchange": "#a6d29a",
    "potential": ORANGE, "ions": "#f2c14e", "forces": "#c8433b", "checkpoint": "#8c613c", "other": "#b8bec6",
    "exact exchange": "#17becf",
}
SPARE_COLOUR = "#d98cb3"
LISTED_CAUSES = 3
CAUSES = {
    "not converged": "It reached its limit of iterations or steps. Resume it with more --max-iterations or --steps.",
    "stopped": "The run was stopped before its end. If it has a store, `dasksparc resume` goes on with it.",
    "killed": "The run's process was killed, or its machine failed. `dasksparc resume` goes on with it.",
    "unsaved": "The run could not write its last checkpoint, so this is an earlier state. Make room, and resume it.",
}
TONES = {"running": "busy", "converged": "good", "finished": "good", "waiting for workers": "doubt"}


def board_frame(board: Board, chosen: str = "") -> Json:
    """Unless one is chosen: the newest list or else run that is under way, or else the one last heard of."""
    if chosen not in board.runs:
        under_way = [run for run, past in board.runs.items() if not past.outcome]
        lists = [run for run in under_way if isinstance(board.runs[run], ListHistory)]
        chosen = next(reversed(lists or under_way or sorted(board.runs, key=lambda r: board.runs[r].heard or 0)), "")
    return {
        "edition": board.edition,
        "remark": board.remark,
        "runs": [{"id": run, "title": past.title, "status": status(past), "began": past.began}
                 for run, past in board.runs.items()],
        "run": {"id": chosen, **frame(board.runs[chosen])} if chosen else None,
    }


def frame(past: BaseHistory, only: str | None = None) -> Json:
    """With the panels that matter for its task, or with `only` this one."""
    own = _run(past, only) if isinstance(past, History) else findings.of_list(past)
    if past.running_time is not None and (not isinstance(past, History) or past.latest):
        own["tiles"].append(("Running time", duration(past.running_time)))
    return own | {
        "title": past.title,
        "status": status(past),
        "tone": TONES.get(status(past), "bad"),
        "over": bool(past.outcome),
        "alerts": _alerts(past),
        "notices": [{"time": when, "kind": notice.kind, "text": notice.text} for when, notice in past.notices][::-1],
    }


def row_frame(past: ListHistory, index: int) -> Json | None:
    """The page of one of a list's structures."""
    if not (0 <= index < len(past.rows) and (values := past.result(index))):
        return None
    cells = past.rows[index]
    own = frame(results.history_of(values | {"converged": cells["converged"]}, cells["failure"], cells["input"]))
    own["panels"].pop("phases", None)
    return own | {"plane": False}


def _alerts(past: BaseHistory) -> list[tuple[str, str]]:
    """Why the numbers are no answer, or are in doubt. Each has its tone."""
    alerts = [("doubt", f"Warning: {text}")
              for text in dict.fromkeys(notice.text for _, notice in past.notices if notice.kind == "warning")]
    if isinstance(past, ListHistory):
        failed = [row for row in past.rows if row.get("converged") is False]
        doubted = sum(bool(row.get("warnings")) for row in past.rows)
        return [*(("bad", f"{row['input']}: {status_of(row)}. {row['failure']}") for row in failed[:LISTED_CAUSES]),
                *[("bad", f"{len(failed) - LISTED_CAUSES} more have no answer. The table gives each cause.")]
                * (len(failed) > LISTED_CAUSES),
                *[("doubt", f"{doubted} structure(s) have warnings, which the table gives.")] * bool(doubted), *alerts]
    if past.outcome in (None, "converged"):
        return alerts
    return [("bad", past.cause or CAUSES.get(past.outcome or "", "The run ended early.")), *alerts]


def _run(history: History, only: str | None) -> Json:
    started, latest, scf = history.started, history.latest, present_scf(history.points)
    points = list(history.points)
    several = len(points) > len(scf)
    if several:
        points = points[-max(SHOWN_WITH_MOTION, len(scf)) :]
    ahead = None if history.outcome or not latest or latest.converged else forecast(scf, started.tolerance)
    counter = {"axis": {"axis_label": "SCF iteration, over all geometries" if several else "SCF iteration"}}
    panels = {"residual": _residual(points, started.tolerance, ahead), "energy": _energy(points),
              "phases": _phases(points)}
    panels = {name: panel | {"models": panel["models"] | counter} for name, panel in panels.items()}
    if not any(point.phases for point in points):
        panels["phases"] = empty("Not recorded.")
    if latest and points:
        panels |= {"levels": _levels(latest), "dos": findings.states(latest, history.weights)}
    else:
        panels = dict.fromkeys([*panels, "levels", "dos"], empty("No iteration has ended yet."))
    found = findings.of_task(history)
    panels |= _motion(history) | found.panels
    page = page_of(history.task)
    awaited = page.side_by_side and not history.findings
    wanted = (only,) if only else ("steps", "residual") if awaited else page.panels
    return {
        "system": " · ".join([*named_system(started), f"{' × '.join(map(str, started.shape))} nodes",
                              *[page.title] * bool(history.task)]),
        "tiles": (found.tiles or _tiles(history, scf, ahead)) + _task_left(history),
        "panels": {name: panel for name, panel in panels.items() if name in wanted},
        "table": found.table,
        "atoms": None if only else results.atoms_table(history),
        "structure": structure(history) if only in (None, "structure") else None,
        "field": _field(history),
        "plane": only == "density" or not page.side_by_side,
        "workers": [
            {"name": f"Worker {load.name}" if load.name.isdecimal() else load.name.rpartition("://")[2],
             "threads": load.threads, "share": load.memory / (load.memory_limit or math.inf),
             "memory": format_bytes(load.memory) + (f" of {format_bytes(load.memory_limit)}" * bool(load.memory_limit))}
            for load in (latest.workers if latest else ())
        ],
    }


def status(past: BaseHistory) -> str:
    """Capitals mark numbers that must not be taken for an answer."""
    if past.outcome is None:
        return "waiting for workers" if past.waiting else "running"
    if not isinstance(past, History):
        words = dict.fromkeys(status_of(row) for row in getattr(past, "rows", ()) if row.get("converged") is False)
        return {"converged": "finished", "not converged": f"some {', '.join(words)}"}.get(past.outcome, past.outcome)
    if past.outcome == "converged":
        return "finished" if past.task and not page_of(past.task).search else "converged"
    if past.outcome == "not converged":
        return "NOT CONVERGED"
    settled = past.latest and past.latest.converged and not (page_of(past.task).search or page_of(past.task).unfinished)
    return past.outcome if settled else f"{past.outcome}, NOT CONVERGED"


def _tiles(history: History, scf: list[Point], ahead: Forecast | None) -> list[tuple[str, str]]:
    latest = history.latest
    if latest is None:
        return [("Iteration", "none" if history.outcome else "the first is under way")]
    tiles = [("Step", f"{step.number}{f' of {step.last}' if step.last else ''}") for step in history.steps[-1:]]
    tiles += [("Iteration", str(latest.number)), ("Residual", f"{latest.residual:.1e}")]
    if not history.outcome:
        if ahead:
            left = f"about {duration(ahead.seconds)}, {ahead.iterations} iteration{'s' * (ahead.iterations > 1)}"
        else:
            left = "done" if latest.converged else "too early to say" if len(scf) < 3 else "residual is not falling"
        tiles.append(("Time left in this SCF" if history.task else "Time left", left))
    tiles.append(("Electronic energy", f"{latest.free_energy:.8f} Ha"))
    edges = zip(SPIN_NAMES[len(latest.levels)], frontier(latest.levels, latest.occupations), strict=True)
    tiles += [(f"Gap{of_spin}", f"{width:.4f} Ha ({width * Hartree:.2f} eV)")
              for of_spin, (_, _, width) in edges if width is not None]
    if len(latest.levels) == 2:
        tiles.append(("Spin moment", f"{latest.magnetic_moment:.3f} μB"))
    step, result = history.steps[-1] if history.steps else None, history.details.get(RESULT)
    if result:
        tiles.append(("Dipole", results.dipole(result)))
    if step and step.temperature is not None:
        tiles.append(("Temperature", f"{step.temperature:.0f} K"))
    elif force := results.largest_force(result) if result else step and step.largest_force:
        tiles.append(("Largest force", f"{force:.1e} Ha/Bohr"))
    return tiles


def _task_left(history: History) -> list[tuple[str, str]]:
    return [("Time left", f"about {duration(step.seconds_left)}")
            for step in history.steps[-1:] if step.seconds_left and not history.outcome]


def _series(points: list[Point], quantity: str) -> Json:
    """With a break in the line before each new geometry."""
    rows: list[tuple[int, float]] = []
    for point in points:
        if rows and point.number == 1:
            rows.append((point.count, math.nan))
        rows.append((point.count, getattr(point, quantity)))
    return data_of(x=[x for x, _ in rows], y=[y for _, y in rows])


def _residual(points: list[Point], tolerance: float, ahead: Forecast | None) -> Json:
    first, last = (points[0].count, points[-1].count) if points else (1, 1)
    trend = data_of(x=[], y=[])
    if ahead:
        trend = data_of(x=[last, last + ahead.iterations], y=[points[-1].residual, tolerance])
        last += ahead.iterations
    limit = data_of(x=[first - 0.5, max(last, first + 3) + 0.5], y=[tolerance] * 2)
    legend = [("┄", "#c8433b", f"tolerance {tolerance:g}"), *[("┈", BLUE, "forecast")] * bool(ahead)]
    return {"models": {"points": _series(points, "residual"), "trend": trend, "limit": limit}, "legend": legend}


def _energy(points: list[Point]) -> Json:
    changes = [("", "", f"last change {points[-1].free_energy - points[-2].free_energy:.1e} Ha")] if points[1:] else []
    return {"models": {"points": _series(points, "free_energy")}, "legend": changes}


def _phases(points: list[Point]) -> Json:
    totals: Counter = Counter()
    for point in points:
        totals.update(point.phases)
    names = [name for name in dict.fromkeys([*PHASE_COLOURS, *totals]) if totals[name] > 0]
    bars = []
    for point in points[-SHOWN_WITH_MOTION * 2 :]:
        top = 0.0
        for name in filter(point.phases.get, names):
            bottom, top = top, top + point.phases[name]
            bars.append((point.count, round(bottom, 4), round(top, 4), round(top - bottom, 4), name))
    x, bottoms, tops, seconds, phases = zip(*bars, strict=True) if bars else [()] * 5
    shades = [PHASE_COLOURS.get(name, SPARE_COLOUR) for name in phases]
    legend = [("■", PHASE_COLOURS.get(name, SPARE_COLOUR), f"{name} {totals[name] / totals.total():.0%}")
              for name in names if totals[name] >= SMALLEST_SHARE * totals.total()]
    data = data_of(x=x, bottom=bottoms, top=tops, seconds=seconds, phase=phases, colour=shades)
    return {"models": {"bars": data}, "legend": legend}


def phase_totals(seconds: dict[str, float]) -> Json:
    """The same panel with a bar for each phase, in the order of its legend."""
    visible = {name: spent for name, spent in seconds.items() if spent >= SMALLEST_SHARE * sum(seconds.values())}
    panel = _phases([Point(1, 1, 0.0, 0.0, 0.0, visible, 0)])
    bars = panel["models"]["bars"]["data"]
    bars |= {"x": list(range(1, len(bars["x"]) + 1)), "bottom": [0] * len(bars["x"]), "top": bars["seconds"]}
    panel["models"]["axis"] = {"axis_label": "Phase, over the whole run", "major_label_text_alpha": 0,
                               "major_tick_line_alpha": 0}
    return panel


def _levels(latest: Iteration) -> Json:
    levels, (spins, states) = latest.levels, latest.levels.shape
    shares = latest.occupations * spins / 2
    data = data_of(
        x=(np.arange(1, states + 1) + np.array([[-0.15], [0.15]] if spins == 2 else [[0]])).ravel().tolist(),
        y=levels.ravel().tolist(),
        occupation=latest.occupations.round(4).ravel().tolist(),
        share=shares.round(2).ravel().tolist(),
        colour=[BLUE] * states + [ORANGE] * states * (spins - 1),
        marker=["circle"] * states if spins == 1 else ["triangle"] * states + ["inverted_triangle"] * states,
        size=[9 if states <= 30 else 5] * levels.size,
    )
    shading: Json = {"visible": False}
    if width := gap(levels, latest.occupations):
        highest = float(levels[shares > 0.1].max())
        shading = {"visible": True, "bottom": highest, "top": highest + width}
    legend = [("▲", BLUE, "up"), ("▼", ORANGE, "down")] * (spins - 1)
    legend += [("●", BLUE, "occupied"), ("○", BLUE, "empty"), ("┄", "#444", "Fermi level")]
    fermi = {"visible": math.isfinite(latest.fermi_level), "location": float(np.nan_to_num(latest.fermi_level))}
    return {"models": {"levels": data, "gap": shading, "fermi": fermi},
            "legend": legend + [("■", "#bfe3cd", "gap")] * bool(width)}


def _motion(history: History) -> Json:
    steps = history.steps
    if not steps:
        return {}
    x, dynamics = [step.number for step in steps], steps[-1].temperature is not None
    energies = {"points": data_of(x=x, y=[step.free_energy for step in steps]),
                "total": data_of(x=x, y=[step.total_energy for step in steps])}
    legend = [("●", BLUE, "electronic energy"), ("●", ORANGE, "with the ions' kinetic energy")] * dynamics
    name, quantity = ("temperature", "temperature") if dynamics else ("force", "largest_force")
    values = data_of(x=x, y=[getattr(step, quantity) for step in steps])
    return {"steps": {"models": energies, "legend": legend}, name: {"models": {"points": values}, "legend": []}}


def _field(history: History) -> Json | None:
    if history.field is None:
        return None
    symbols = history.started.symbols
    return history.field.outline | {
        "edition": history.field_edition,
        "note": history.field_note,
        "atoms": history.field_atoms.round(3).tolist(),
        "symbols": symbols,
        "colours": colours(symbols),
        "richest": richest_plane(history.field_atoms),
    }
