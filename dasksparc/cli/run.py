"""dasksparc run"""

from dasksparc.cli import CONVERGED, NOT_CONVERGED
from dasksparc.cli.options import Input, Output, Physics, Reading, Where
from dasksparc.cli.session import dry_run, plan, session, write_json
from dasksparc.cli.terminal import Terminal, summary
from dasksparc.inputs import read_input
from dasksparc.result import Result
from dasksparc.scf.outcome import result_of


def run(
    input: Input,
    /,
    *,
    reading: Reading = Reading(),
    physics: Physics = Physics(),
    where: Where = Where(),
    output: Output = Output(),
) -> int:
    """Find the ground state and the forces."""
    job = read_input(input, reading.frame, isolate=reading.isolate)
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
    if not result.converged:
        terminal.alert(f"NOT CONVERGED after {len(result.scf_history)} iterations: the residual is "
                       f"{result.residual:.1e}. Raise --max-iterations or --smearing, or lower --mixing-weight.")
    write_json(output.json, result.to_dict())
    return CONVERGED if result.converged else NOT_CONVERGED
