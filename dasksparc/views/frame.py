"""A history as the JSON that the page draws. Every string in it is text, never markup."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from ase.data import atomic_numbers
from ase.data.colors import jmol_colors
from ase.units import Hartree
from dask.utils import format_bytes

from dasksparc.events import Iteration
from dasksparc.model.problem import formula
from dasksparc.orbitals.occupations import gap
from dasksparc.views.field import richest_plane
from dasksparc.views.forecast import Forecast, forecast, present_scf
from dasksparc.views.history import Board, History, Point

Json = dict[str, Any]
SHOWN_WITH_MOTION = 60  # iterations: more would blur the saw-tooth of a relaxation
SMALLEST_SHARE = 0.005  # of the time, for a phase to be named
BLUE, ORANGE = "#1f6fb5", "#d9730d"
PHASE_COLOURS = {
    "filter": BLUE, "projection": "#6baed6", "eigenproblem": "#7b5ea7", "rotation": "#3a9d6e", "exchange": "#a6d29a",
    "potential": ORANGE, "ions": "#f2c14e", "forces": "#c8433b", "checkpoint": "#8c613c", "other": "#b8bec6",
}
SPARE_COLOUR = "#d98cb3"
TASKS = {"relax": "relaxation", "md": "dynamics", "vibrations": "vibrations"}
TONES = {"running": "busy", "converged": "good", "finished": "good", "waiting for workers": "doubt"}


def board_frame(board: Board, chosen: str = "") -> Json:
    """Unless one is chosen, the newest run that is under way, or else the newest."""
    if chosen not in board.runs:
        chosen = next(reversed([run for run, past in board.runs.items() if not past.outcome] or board.runs), "")
    return {
        "edition": board.edition,
        "remark": board.remark,
        "runs": [{"id": run, "title": past.started.title, "status": status(past), "began": past.began}
                 for run, past in board.runs.items()],
        "run": {"id": chosen, **frame(board.runs[chosen])} if chosen else None,
    }


def frame(history: History) -> Json:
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
        panels["phases"] = _empty("Not recorded.")
    if latest and points:
        panels["levels"] = _levels(latest)
    else:
        panels = dict.fromkeys([*panels, "levels"], _empty("No iteration has ended yet."))
    return {
        "title": started.title,
        "system": f"{formula(started.symbols)} · {started.xc.upper()} · {started.electrons:g} electrons · "
                  f"{' × '.join(map(str, started.shape))} nodes{f' · {TASKS[history.task]}' if history.task else ''}",
        "status": status(history),
        "tone": TONES.get(status(history), "bad"),
        "over": bool(history.outcome),
        "tiles": _tiles(history, scf, ahead),
        "panels": panels | _motion(history),
        "field": _field(history),
        "workers": [
            {"name": f"Worker {load.name}" if load.name.isdecimal() else load.name.rpartition("://")[2],
             "threads": load.threads, "share": load.memory / (load.memory_limit or math.inf),
             "memory": format_bytes(load.memory) + (f" of {format_bytes(load.memory_limit)}" * bool(load.memory_limit))}
            for load in (latest.workers if latest else ())
        ],
        "notices": [{"time": when, "kind": notice.kind, "text": notice.text} for when, notice in history.notices][::-1],
    }


def status(history: History) -> str:
    """Capitals mark numbers that must not be taken for an answer."""
    if history.outcome is None:
        return "waiting for workers" if history.waiting else "running"
    if history.outcome == "converged":
        return "finished" if history.task in ("md", "vibrations") else "converged"
    if history.outcome == "not converged":
        return "NOT CONVERGED"
    settled = history.latest and history.latest.converged and history.task != "relax"
    return history.outcome if settled else f"{history.outcome}, NOT CONVERGED"


def duration(seconds: float) -> str:
    for limit, size, unit in (90, 1, "s"), (5400, 60, "min"), (172800, 3600, "h"):
        if seconds < limit:
            return f"{seconds / size:.{int(seconds < 9.95 * size)}f} {unit}"
    return f"{seconds / 86400:.1f} days"


def _tiles(history: History, scf: list[Point], ahead: Forecast | None) -> list[tuple[str, str]]:
    latest = history.latest
    if latest is None:
        return [("Iteration", "none" if history.outcome else "the first is under way")]
    tiles = [("Step", str(history.steps[-1].number))] if history.steps else []
    tiles += [("Iteration", str(latest.number)), ("Residual", f"{latest.residual:.1e}")]
    if not history.outcome:
        if ahead:
            left = f"about {duration(ahead.seconds)}, {ahead.iterations} iteration{'s' * (ahead.iterations > 1)}"
        else:
            left = "done" if latest.converged else "too early to say" if len(scf) < 3 else "residual is not falling"
        tiles.append(("Time left in this SCF" if history.task else "Time left", left))
    tiles.append(("Free energy", f"{latest.free_energy:.8f} Ha"))
    if (width := gap(latest.levels, latest.occupations)) is not None:
        tiles.append(("Gap", f"{width:.4f} Ha ({width * Hartree:.2f} eV)"))
    if len(latest.levels) == 2:
        tiles.append(("Spin moment", f"{latest.magnetic_moment:.3f} μB"))
    if history.steps:
        step = history.steps[-1]
        tiles.append(("Largest force", f"{step.largest_force:.1e} Ha/Bohr") if step.temperature is None else
                     ("Temperature", f"{step.temperature:.0f} K"))
    if history.began and history.heard:
        tiles.append(("Since the start", duration(history.heard - history.began)))
    return tiles


def _empty(why: str) -> Json:
    return {"models": None, "legend": [("", "", why)]}


def _data(**columns: Iterable[Any]) -> Json:
    """JSON has no NaN; the page reads null as a gap in a line."""
    return {"data": {name: [None if isinstance(x, float) and not math.isfinite(x) else x for x in column]
                     for name, column in columns.items()}}


def _series(points: list[Point], quantity: str) -> Json:
    """With a break in the line before each new geometry."""
    rows: list[tuple[int, float]] = []
    for point in points:
        if rows and point.number == 1:
            rows.append((point.count, math.nan))
        rows.append((point.count, getattr(point, quantity)))
    return _data(x=[x for x, _ in rows], y=[y for _, y in rows])


def _residual(points: list[Point], tolerance: float, ahead: Forecast | None) -> Json:
    first, last = (points[0].count, points[-1].count) if points else (1, 1)
    trend = _data(x=[], y=[])
    if ahead:
        trend = _data(x=[last, last + ahead.iterations], y=[points[-1].residual, tolerance])
        last += ahead.iterations
    limit = _data(x=[first - 0.5, max(last, first + 3) + 0.5], y=[tolerance] * 2)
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
    colours = [PHASE_COLOURS.get(name, SPARE_COLOUR) for name in phases]
    legend = [("■", PHASE_COLOURS.get(name, SPARE_COLOUR), f"{name} {totals[name] / totals.total():.0%}")
              for name in names if totals[name] >= SMALLEST_SHARE * totals.total()]
    data = _data(x=x, bottom=bottoms, top=tops, seconds=seconds, phase=phases, colour=colours)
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
    data = _data(
        x=(np.arange(1, states + 1) + np.array([[-0.15], [0.15]] if spins == 2 else [[0]])).ravel().tolist(),
        y=levels.ravel().tolist(),
        occupation=latest.occupations.round(4).ravel().tolist(),
        share=shares.round(2).ravel().tolist(),
        colour=[BLUE] * states + [ORANGE] * states * (spins - 1),
        marker=["circle"] * states if spins == 1 else ["triangle"] * states + ["inverted_triangle"] * states,
        size=[9 if states <= 30 else 5] * levels.size,
    )
    band: Json = {"visible": False}
    if width := gap(levels, latest.occupations):
        highest = float(levels[shares > 0.1].max())
        band = {"visible": True, "bottom": highest, "top": highest + width}
    legend = [("▲", BLUE, "up"), ("▼", ORANGE, "down")] * (spins - 1)
    legend += [("●", BLUE, "occupied"), ("○", BLUE, "empty"), ("┄", "#444", "Fermi level")]
    fermi = {"visible": math.isfinite(latest.fermi_level), "location": float(np.nan_to_num(latest.fermi_level))}
    return {"models": {"levels": data, "gap": band, "fermi": fermi},
            "legend": legend + [("■", "#bfe3cd", "gap")] * bool(width)}


def _motion(history: History) -> Json:
    steps = history.steps
    if not steps:
        return {}
    x, dynamics = [step.number for step in steps], steps[-1].temperature is not None
    energies = {"points": _data(x=x, y=[step.free_energy for step in steps]),
                "total": _data(x=x, y=[step.total_energy for step in steps])}
    legend = [("●", BLUE, "free energy"), ("●", ORANGE, "with the ions' kinetic energy")] * dynamics
    name, quantity = ("temperature", "temperature") if dynamics else ("force", "largest_force")
    values = _data(x=x, y=[getattr(step, quantity) for step in steps])
    return {"steps": {"models": energies, "legend": legend}, name: {"models": {"points": values}, "legend": []}}


def _field(history: History) -> Json | None:
    if history.field is None:
        return None
    symbols = history.started.symbols
    colours = {symbol: "#" + (255 * jmol_colors[atomic_numbers[symbol]]).astype(np.uint8).tobytes().hex()
               for symbol in set(symbols)}
    return history.field.outline | {
        "edition": history.field_edition,
        "note": history.field_note,
        "atoms": history.field_atoms.round(3).tolist(),
        "symbols": symbols,
        "colours": colours,
        "richest": richest_plane(history.field_atoms),
    }
