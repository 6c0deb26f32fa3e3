"""Steps to a saddle point: up along one mode, and down along all others, in internal coordinates.

No Hessian is computed. A few probes find the lowest mode, and each step teaches the model more, by the update that
keeps a negative curvature (TS-BFGS, for several secants at once: Hermes and others, J. Chem. Theory Comput. 15, 6536).
"""

import numpy as np
from scipy.linalg import eigh

from dasksparc.physics.motion.constraints import Constraints
from dasksparc.physics.motion.curvature import Probe, any_move, lowest_mode
from dasksparc.physics.motion.quasi_newton import MEMORY, Descent, Visit

PROBE = 0.04  # Bohr
FIRST_PROBES, LATER_PROBES, SHARP = 8, 3, 0.7
PATIENCE = 3  # steps without a negative curvature, between two rounds of probes
FIRST_TRUST, TRUSTS = 0.25, (0.04, 0.45)  # Bohr
LEAST_STIFFNESS = 0.02  # Ha/Bohr², added to the model where that measures the modes


class Ascent(Descent):
    def __init__(self, numbers: np.ndarray, constraints: Constraints, turning: bool) -> None:
        super().__init__(numbers, constraints, turning)
        self.trust = FIRST_TRUST
        self.mode: np.ndarray | None = None  # the one that is climbed
        self._lessons: list[tuple[Visit, list[Visit]]] = []  # a geometry, and those near it whose gradients are known
        self._since_probes, self._expected = 0, np.zeros(0)

    def visit(self, here: Visit) -> None:
        if self.visits:
            self._lessons = [*self._lessons[-MEMORY:], (self.visits[-1], [here])]
        super().visit(here)

    def _updated(self, hessian: np.ndarray) -> np.ndarray:
        for base, others in self._lessons:
            if not (pairs := [pair for other in others for pair in self.secants([base, other])]):
                continue
            steps, changes = (np.transpose(part) for part in zip(*pairs, strict=True))
            values, vectors = np.linalg.eigh(hessian)
            pushed, errors = vectors * abs(values) @ (vectors.T @ steps), changes - hessian @ steps
            weighted = changes @ (changes.T @ steps) + pushed @ (pushed.T @ steps)
            duals, overlaps = weighted @ np.linalg.pinv(steps.T @ weighted, 1e-10), errors.T @ steps
            hessian += errors @ duals.T + duals @ errors.T - duals @ (overlaps + overlaps.T) / 2 @ duals.T
        return hessian

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Curvatures over the model's, and their modes. The first is the negative one most like the last climbed."""
        basis, metric = self.basis(), self.model + LEAST_STIFFNESS * np.eye(len(self.free))
        ratios, vectors = eigh(basis.T @ self.hessian @ basis, basis.T @ metric @ basis)
        modes, order = basis @ vectors, np.arange(len(ratios))
        if self.mode is not None and (negative := int((ratios < 0).sum())):
            order[0] = chosen = int(abs(self.mode @ metric @ modes[:, :negative]).argmax())
            order[chosen] = 0
        return ratios[order], modes[:, order]

    @property
    def curves_down(self) -> bool:
        return bool(self.modes()[0][0] < 0)

    def look_around(self, probe: Probe) -> None:
        """At the start, and whenever the model has long had no way up."""
        here, basis = self.visits[-1], self.basis()
        if self.mode is None:
            pull = basis @ np.linalg.solve(basis.T @ self.model @ basis, basis.T @ here.gradient)
            start = pull / (np.sqrt(pull @ self.model @ pull) + 1e-3) + 0.3 * any_move(self, basis)
        elif self._since_probes >= PATIENCE and not self.curves_down:
            start = self.modes()[1][:, 0]
        else:
            return
        most = FIRST_PROBES if self.mode is None else LATER_PROBES
        found = lowest_mode(self, probe, basis, start, PROBE, most, SHARP)
        self._lessons.append((here, found.probes))
        self.hessian, self.mode, self._since_probes = self._updated(self.model.copy()), found.mode, 0

    def step(self) -> np.ndarray:
        if len(self.visits) > 1:
            self._judge(*self.visits[-2:])
        ratios, modes = self.modes()
        slopes, curvatures = modes.T @ self.visits[-1].gradient, abs(ratios).clip(0.02)
        curvatures[0] = max((np.hypot(ratios[0], 2 * slopes[0]) - ratios[0]) / 2, 1e-12)  # as a rational function has
        move = self.trusted(modes * np.where(np.arange(len(ratios)), -1, 1), slopes, curvatures)
        self.mode, self._expected = modes[:, 0], self.hessian @ move
        self._since_probes += 1
        return self.reach(move)

    def _judge(self, before: Visit, after: Visit) -> None:
        """By the gradient, since the energy may rightly rise or fall."""
        for step, change in self.secants([before, after]):
            inverse = np.linalg.inv(self.model + LEAST_STIFFNESS * np.eye(len(step)))
            error, size = (np.sqrt(v @ inverse @ v) for v in (change - self._expected, self._expected))
            if error > max(size, 0.5 * np.sqrt(step @ self.model @ step)):
                self.trust = max(0.6 * self.length(step), TRUSTS[0])
            elif error < 0.5 * size:
                self.trust = min(max(self.trust, 1.5 * self.length(step)), TRUSTS[1])
