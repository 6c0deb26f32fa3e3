"""The commands. Each is imported only when it is used."""

from cyclopts import App, Parameter

from dasksparc.tasks.catalogue import TASKS
from dasksparc.version import __version__

COMMANDS = {  # besides those of the tasks
    "pseudo": ("pseudo:app", "Make pseudopotentials."),
    "resume": ("stores:resume", "Go on with the calculation in a checkpoint store."),
    "info": ("stores:info", "Describe a checkpoint store, also while it is written."),
    "dashboard": ("views:dashboard", "Serve the live page from a checkpoint store."),
    "report": ("views:report", "Write a store's page as one HTML file."),
    "methods": ("methods:methods", "Write a paper's methods, references and coordinates."),
    "export": ("views:export", "Write density, potential and orbitals as cube files."),
}


def make_app() -> App:
    app = App(
        name="dasksparc",
        help="Real-space Kohn-Sham DFT for molecules and clusters. Atomic units, except in structure files.",
        version=__version__,
        default_parameter=Parameter(negative=(), show_default=False),
        suppress_keyboard_interrupt=False,
    )
    tasks = {name: (f"tasks:{name}", listed.help) for name, listed in TASKS.items()}
    for name, (home, text) in (tasks | COMMANDS).items():
        app.command(f"dasksparc.cli.{home}", name=name, help=text)
    return app
