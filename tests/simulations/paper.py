"""The world of the method's paper, with its true effects."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

import medtransport as mt

RIGHT = {
    "outcome": "Y ~ band + C2 * M + C2 * A",
    "mediator": "M ~ A + C1:band + C2",
    "propensity": "A ~ C1 + C2",
    "membership": "S ~ C1 + C2",
    "mediator_missing": "~ A + C1 + C2",
    "outcome_missing": "~ A + M + C1 + C2",
}
WRONG_OUTCOME = {"outcome": "Y ~ A + M + C1 + C2"}
WRONG_MEDIATOR = {"mediator": "M ~ A + C1 + C2"}
MAIN_EFFECTS = WRONG_OUTCOME | WRONG_MEDIATOR


@dataclass(frozen=True)
class Paper:
    """The design of `mt.datasets.simulate`, whose mediator and outcome can be varied."""

    n: int = 20_000
    missing: bool = True
    #: The treatment's coefficient in studies 1 to 5, for the mediator and for the outcome.
    on_mediator: tuple = (1.4, 1.8, 1.4, 1.8, 1.2)
    on_outcome: tuple = (0.2, 0.6, 1.0, 1.4, 1.8)
    #: A normal mediator takes the centre, slope and spread of the binary one at even odds.
    continuous: bool = False

    @property
    def arguments(self):
        return RIGHT | {"target": 0}

    def mediator_mean(self, study, a, c1, c2):
        index = -1 - 2 * c1 * band(c1) + c2 + np.take(self.on_mediator, study - 1) * a
        return 0.5 + index / 4 if self.continuous else expit(index)

    def risk(self, study, a, m, c1, c2):
        direct = a * (c2 + np.take(self.on_outcome, study - 1))
        return expit(-8 * band(c1) + 0.5 * c2 + m * (2 + c2) + direct)

    def draw(self, rng):
        n = self.n
        if self == Paper(n, self.missing):
            return mt.datasets.simulate(n, self.missing, rng)
        frame = mt.datasets.simulate(n, False, rng)
        study, c1, c2 = (frame[name].to_numpy() for name in ("S", "C1", "C2"))
        a = frame["A"].fillna(0).to_numpy()
        mean = self.mediator_mean(study, a, c1, c2)
        m = rng.normal(mean, 0.5) if self.continuous else rng.binomial(1, mean)
        y = rng.binomial(1, self.risk(study, a, m, c1, c2))
        has_m = has_y = study > 0
        if self.missing:
            shared = 0.1 * a - c1 - c2 * study
            has_m = has_m & (rng.random(n) > expit(shared - c2))
            has_y = has_m & (rng.random(n) > expit(shared + 0.5 * (study == 1) + 0.05 * m))
        return frame.assign(M=np.where(has_m, m, np.nan), Y=np.where(has_y, y, np.nan))

    def theta(self, a, a_star):
        # The midpoint rule, on intervals that do not straddle the ends of the band.
        c1, c2 = (x.ravel() for x in np.meshgrid((np.arange(2000) + 0.5) / 2000, [0, 1]))
        odds = np.exp(0.15 - 0.1 * c1 - 0.1 * c2)
        in_target = 1 / (1 + 3 * odds + 2 / odds)
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)

        def cell(k, p):
            mean = self.mediator_mean(p, a_star, c1, c2)
            if self.continuous:
                values, chances = mean + 0.5 * nodes[:, None], weights[:, None] / weights.sum()
            else:
                values, chances = np.array([[0], [1]]), np.array([1 - mean, mean])
            risk = (chances * self.risk(k, a, values, c1, c2)).sum(axis=0)
            return np.average(risk, weights=in_target)

        studies = range(1, 6)
        return np.array([[cell(k, p) for p in studies] for k in studies])


def band(c1):
    return (c1 > 0.2) & (c1 <= 0.6)
