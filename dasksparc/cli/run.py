"""dasksparc run"""

from dasksparc.cli import CONVERGED, NOT_CONVERGED
from dasksparc.cli.options import Inputs, Output, Physics, Reading, Where
from dasksparc.cli.session import dry_run, plan, session, write_result
from dasksparc.cli.terminal import Terminal, characters, summary
from dasksparc.inputs import read_input
from dasksparc.result import Result
from dasksparc.result.from_scf import result_of


def run(
    inputs: Inputs,
    /,
    *,
    reading: Reading = Reading(),
    physics: Physics = Physics(),
    where: Where = Where(),
    output: Output = Output(),
) -> int:
    """Find the ground state and the forces."""
    if len(inputs) > 1 or reading.all_frames:
        from dasksparc.cli.lists import run_inputs

        return run_inputs(inputs, reading, physics, where, output)
    [input] = inputs
    job = read_input(input, reading.index, isolate=reading.isolate)
    if job.task != "run":  # a SPARC input that asks for relaxation or dynamics
        from dasksparc.cli.motion import perform

        return perform(job, input, physics, where, output)
    problem, cautions = plan(job, input, physics, output)
    if output.dry_run:
        dry_run(problem, where)
        return CONVERGED
    with session(problem, cautions, where, output) as solver:
        solver.solve()
        return conclude(result_of(solver), output)


def conclude(result: Result, output: Output) -> int:
    terminal = Terminal(output.quiet)
    terminal.say(summary(result))
    if output.dos:
        terminal.say(characters(result))
    if not result.converged:
        terminal.alert(f"NOT CONVERGED after {len(result.scf_history)} iterations: the residual is "
                       f"{result.residual:.1e}. Raise --max-iterations or --smearing, or lower --mixing-weight.")
    write_result(output, result)
    return CONVERGED if result.converged else NOT_CONVERGED
