"""The page's Bokeh figures, empty. A frame fills in the models that have names here."""

from typing import Any

from bokeh.document import Document
from bokeh.embed import json_item
from bokeh.models import BasicTicker, BoxZoomTool, ColumnDataSource, HoverTool, LinearColorMapper, LogColorMapper
from bokeh.models.annotations.geometry import BoxAnnotation, Span
from bokeh.models.annotations.legends import ColorBar
from bokeh.models.ranges import Range1d
from bokeh.palettes import RdBu11, Viridis256, interp_palette
from bokeh.plotting import figure

from dasksparc.views.frame import PHASE_COLOURS
from dasksparc.views.panels import BLUE, ORANGE

FAINTEST = 1e-4  # electrons/Bohr³: the foot of the colour scale


def documents() -> dict[str, Any]:
    """One document for each panel, so that a panel which is not shown costs the browser nothing."""
    plots = {
        "residual": _residual(),
        "energy": _curve("SCF iteration", "Electronic energy (Ha)", "0.00000000"),
        "phases": _phases(),
        "levels": _levels(),
        "density": _density(),
        "steps": _steps(),
        "force": _curve("Step", "Largest force (Ha/Bohr)", "0.00e+0", y_axis_type="log"),
        "temperature": _curve("Step", "Temperature (K)", "0.0"),
        "dos": _states(),
        "spectrum": _vibrations("Intensity (km/mol)"),
        "raman": _vibrations("Activity (Å⁴/amu)"),
        "absorption": _absorption(),
        "band": _band(),
    }
    for plot in plots.values():
        Document().add_root(plot)  # else json_item borrows the global document, which is the user's
    return {name: json_item(plot)["doc"] for name, plot in plots.items()}


def _plot(x_label: str, y_label: str, counted: bool = True, **options: Any) -> Any:
    plot: Any = figure(x_axis_label=x_label, y_axis_label=y_label, sizing_mode="stretch_both", tools=[],
                       toolbar_location=None, min_border_right=12, min_border_top=8, **options)
    plot.add_tools(BoxZoomTool(match_aspect=options.get("match_aspect", False)))
    plot.xaxis[0].name, plot.yaxis[0].name = "axis", "y_axis"
    for axis in plot.axis:
        axis.update(axis_label_text_font_style="normal", axis_label_text_font_size="12px", axis_line_color="#9aa3ad",
                    major_tick_line_color="#9aa3ad", minor_tick_line_color=None, major_tick_in=0)
    plot.grid.grid_line_color = "#edf0f3"
    plot.xaxis.ticker.desired_num_ticks = 4
    if counted:
        plot.xaxis.ticker = BasicTicker(min_interval=1, num_minor_ticks=0, desired_num_ticks=4)
        plot.xgrid.visible = False
    return plot


def _source(name: str, *columns: str) -> ColumnDataSource:
    return ColumnDataSource({column: [] for column in columns}, name=name)


def _line(plot: Any, name: str, colour: str, digits: str) -> None:
    source = _source(name, "x", "y")
    plot.line("x", "y", source=source, color=colour, line_width=1.5)
    dots = plot.scatter("x", "y", source=source, color=colour, size=4)
    tips = [(plot.xaxis[0].axis_label, "@x"), (plot.yaxis[0].axis_label, f"@y{{{digits}}}")]
    plot.add_tools(HoverTool(renderers=[dots], tooltips=tips))


def _curve(x_label: str, y_label: str, digits: str, **options: Any) -> Any:
    plot = _plot(x_label, y_label, **options)
    _line(plot, "points", BLUE, digits)
    if "y_axis_type" not in options:
        plot.yaxis.formatter.use_scientific = False
    return plot


def _residual() -> Any:
    plot = _curve("SCF iteration", "Relative residual", "0.00e+0", y_axis_type="log")
    plot.line("x", "y", source=_source("limit", "x", "y"), color=PHASE_COLOURS["forces"], line_dash="dashed")
    plot.line("x", "y", source=_source("trend", "x", "y"), color=BLUE, line_dash="dotted", line_width=1.5)
    plot.x_range.range_padding = 0
    return plot


def _steps() -> Any:
    plot = _curve("Step", "Energy (Ha)", "0.00000000")
    _line(plot, "total", ORANGE, "0.00000000")
    return plot


def _phases() -> Any:
    plot = _plot("SCF iteration", "Time (s)")
    source = _source("bars", "x", "bottom", "top", "seconds", "phase", "colour")
    plot.vbar(x="x", bottom="bottom", top="top", width=0.8, fill_color="colour", line_color=None, source=source)
    plot.add_tools(HoverTool(tooltips=[("Phase", "@phase"), ("Time (s)", "@seconds{0.000}")]))
    plot.y_range.start = 0
    return plot


def _levels() -> Any:
    plot = _plot("State", "Level (Ha)")
    source = _source("levels", "x", "y", "occupation", "share", "colour", "marker", "size")
    plot.scatter("x", "y", source=source, marker="marker", size="size", color="colour", fill_alpha="share")
    plot.add_layout(BoxAnnotation(name="gap", visible=False, fill_color="#3a9d6e", fill_alpha=0.18, line_color=None,
                                  level="underlay"))
    plot.add_layout(Span(name="fermi", visible=False, location=0, line_color="#444", line_dash="dashed"))
    tips = [("State", "@x{0}"), ("Level (Ha)", "@y{0.000000}"), ("Electrons", "@occupation{0.0000}")]
    plot.add_tools(HoverTool(tooltips=tips))
    return plot


def _states() -> Any:
    plot = _plot("Energy (Ha)", "States per Ha", counted=False)
    plot.multi_line("xs", "ys", source=_source("curves", "xs", "ys", "colour", "label"), color="colour", line_width=1.5)
    plot.add_layout(Span(name="fermi", dimension="height", location=0, line_color="#444", line_dash="dashed"))
    plot.add_tools(HoverTool(tooltips=[("Curve", "@label"), ("Energy (Ha)", "$snap_x{0.000}")]))
    plot.x_range.range_padding = 0
    return plot


def _spectrum(x_label: str, y_label: str, tips: list[tuple[str, str]], *columns: str) -> Any:
    plot = _plot(x_label, y_label, counted=False, y_range=Range1d(start=0, end=1, name="heights"))
    plot.varea("x", 0, "y", source=_source("curve", "x", "y"), color=BLUE, alpha=0.25)
    source = _source("lines", "x", "y", *columns)
    plot.segment("x", 0, "x", "y", source=source, color=BLUE, line_width=1.5)
    dots = plot.scatter("x", "y", source=source, color=BLUE, size=5)
    plot.add_tools(HoverTool(renderers=[dots], tooltips=tips))
    plot.x_range.range_padding = 0
    return plot


def _vibrations(height: str) -> Any:
    tips = [("Mode", "@mode"), ("Wavenumber (1/cm)", "@x{0.0}"), (height, "@y{0.00}")]
    plot = _spectrum("Wavenumber (1/cm)", height, tips, "mode")
    plot.x_range.flipped = True
    return plot


def _absorption() -> Any:
    tips = [("State", "@state"), ("Energy (eV)", "@x{0.000}"), ("Wavelength (nm)", "@wavelength"),
            ("Oscillator strength", "@y{0.0000}")]
    plot = _spectrum("Energy (eV)", "Oscillator strength", tips, "state", "wavelength")
    plot.add_layout(Span(name="threshold", dimension="height", location=0, line_color=ORANGE, line_dash="dashed"))
    return plot


def _band() -> Any:
    plot = _plot("Distance along the path (Bohr)", "From the start (kcal/mol)", counted=False)
    plot.line("x", "y", source=_source("curve", "x", "y"), color=BLUE, line_width=1.5)
    dots = plot.scatter("x", "y", source=_source("images", "x", "y", "image", "colour"), color="colour", size=8)
    plot.add_tools(HoverTool(renderers=[dots], tooltips=[("Image", "@image"), ("kcal/mol", "@y{0.00}")]))
    return plot


def _density() -> Any:
    plot = _plot("x (Bohr)", "y (Bohr)", counted=False, match_aspect=True, outline_line_color=None)
    plot.grid.visible = False
    plot.x_range.range_padding = plot.y_range.range_padding = 0
    source = _source("plane", "image", "x", "y", "dw", "dh")
    scales = {
        "total": (LogColorMapper(palette=Viridis256, low=FAINTEST, high=1), "Density"),
        "spin": (LinearColorMapper(palette=interp_palette(RdBu11, 255), low=-1, high=1), "Up − down"),
    }
    for name, (mapper, label) in scales.items():
        mapper.name, shown = f"{name}_scale", name == "total"
        plot.image("image", "x", "y", "dw", "dh", source=source, color_mapper=mapper, name=name, visible=shown)
        bar = ColorBar(color_mapper=mapper, title=f"{label} (electrons/Bohr³)", title_text_font_style="normal",
                       title_text_font_size="12px", width=10, padding=4, name=f"{name}_bar", visible=shown)
        plot.add_layout(bar, "right")
    atoms = _source("atoms", "x", "y", "symbol", "index", "colour", "size", "alpha", "distance")
    dots = plot.scatter("x", "y", source=atoms, size="size", fill_color="colour", line_color="#222", alpha="alpha")
    tips = [("Atom", "@index @symbol"), ("From the plane (Bohr)", "@distance{0.00}")]
    plot.add_tools(HoverTool(renderers=[dots], tooltips=tips))
    return plot
