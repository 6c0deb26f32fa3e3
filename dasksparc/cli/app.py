"""The commands. Each is imported only when it is used."""

from cyclopts import App, Parameter

from dasksparc.version import __version__

app = App(
    name="dasksparc",
    help="Real-space Kohn-Sham DFT for molecules and clusters. Atomic units, except in structure files.",
    version=__version__,
    default_parameter=Parameter(negative=(), show_default=False),
    suppress_keyboard_interrupt=False,
)
app.command("dasksparc.cli.run:run", name="run", help="Find the ground state and the forces, of one or many.")
app.command("dasksparc.cli.motion:relax", name="relax", help="Move the atoms to the nearest minimum of the energy.")
app.command("dasksparc.cli.motion:md", name="md", help="Run molecular dynamics.")
app.command("dasksparc.cli.properties:vibrations", name="vibrations",
            help="Find harmonic modes, the infrared spectrum and the Gibbs energy.")
app.command("dasksparc.cli.properties:polarizability", name="polarizability", help="Find the polarizability tensor.")
app.command("dasksparc.cli.properties:neb", name="neb", help="Find the barrier between two structures.")
app.command("dasksparc.cli.pseudo:app", name="pseudo", help="Make pseudopotentials.")
app.command("dasksparc.cli.stores:resume", name="resume", help="Go on with the calculation in a checkpoint store.")
app.command("dasksparc.cli.stores:info", name="info", help="Describe a checkpoint store, also while it is written.")
app.command("dasksparc.cli.views:dashboard", name="dashboard", help="Serve the live page from a checkpoint store.")
app.command("dasksparc.cli.views:report", name="report", help="Write a store's page as one HTML file.")
app.command("dasksparc.cli.views:export", name="export", help="Write density, potential and orbitals as cube files.")
