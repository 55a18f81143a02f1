"""The same work, done with other libraries."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.stats.mediation import Mediation


def statsmodels_nuisance_fits(data, formulas):
    """Only the nuisance models of a TMLE, through the formula API."""
    logit = sm.families.Binomial()
    family = logit if data.y.nunique() == 2 else sm.families.Gaussian()
    right = {name: formula.partition("~")[2] for name, formula in formulas.items()}
    smf.mnlogit(formulas["membership"], data).fit(disp=0)
    for _, study in data[data.study > 0].groupby("study"):
        study = study.assign(has_m=study.m.notna() * 1, has_y=study.y.notna() * 1)
        with_m = study[study.m.notna()]
        for formula, rows, kind in [
            (formulas["outcome"], with_m[with_m.y.notna()], family),
            (formulas["mediator"], with_m, family),
            (formulas["propensity"], study, logit),
            (f"has_m ~ {right['mediator']}", study, logit),
            (f"has_y ~ {right['outcome']}", with_m, logit),
        ]:
            smf.glm(formula, rows, family=kind).fit()


def statsmodels_mediation(data, formulas):
    """One study with linear models, and 1,000 draws."""
    outcome, mediator = (smf.ols(formulas[name], data) for name in ("outcome", "mediator"))
    return Mediation(outcome, mediator, "a", "m").fit(n_rep=1000).summary()


class StackedGFormula:
    """The G-formula's estimating equations for delicatessen, vectorized and already solved."""

    def __init__(self, data):
        self.size = len(data)
        self.target = np.flatnonzero(data.study == 0)
        x, a, m = data.filter(regex="^x").to_numpy(), data.a.to_numpy(), data.m.to_numpy()
        self.fits = [
            (rows, design[rows], data[response].to_numpy()[rows])
            for response, design in (("y", self._design(x, a, m, a * m)), ("m", self._design(x, a)))
            for study in range(1, data.study.max() + 1)
            for rows in [np.flatnonzero((data.study == study) & data[response].notna())]
        ]
        x = x[self.target]
        self.q_design = np.array([[self._design(x, a, m, a * m).T for m in (0, 1)] for a in (0, 1)])
        self.f_design = np.array([self._design(x, a).T for a in (0, 1)])
        coef = [sm.Logit(y, design).fit(disp=0).params for _, design, y in self.fits]
        self.ends = np.cumsum([len(c) for c in coef])
        self.solution = np.concatenate([*coef, self._b(coef).mean(axis=1)])

    @staticmethod
    def _design(x, *columns):
        return np.column_stack([*(np.broadcast_to(c, len(x)) for c in (1.0, *columns)), x])

    def _b(self, coef):
        half = len(coef) // 2
        q = expit(np.array(coef[:half]) @ self.q_design).transpose(1, 2, 0, 3)[:, :, None, :, None]
        f = expit(np.array(coef[half:]) @ self.f_design).transpose(1, 0, 2)[:, None]
        return (q[0] + (q[1] - q[0]) * f).reshape(-1, len(self.target))

    def equations(self, theta):
        *coef, means = np.split(np.asarray(theta, float), self.ends)
        stack = np.zeros((len(theta), self.size))
        for (rows, design, y), c, end in zip(self.fits, coef, self.ends, strict=True):
            stack[end - len(c) : end, rows] = design.T * (y - expit(design @ c))
        stack[self.ends[-1] :, self.target] = self._b(coef) - means[:, None]
        return stack

    def standard_errors(self):
        """With forward differences, the cheapest derivative that delicatessen offers."""
        from delicatessen import compute_sandwich

        cov = compute_sandwich(self.equations, self.solution, deriv_method="fapprox", dx=1e-7)
        return np.sqrt(np.diag(cov)[self.ends[-1] :] / self.size)
