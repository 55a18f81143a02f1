"""Every learner is trained with its own rows' sampling weights."""

import numpy as np
import pytest

from tests.cases import build, frame


@pytest.mark.parametrize("name", ["outcome", "mediator", "propensity"])
def test_each_row_brings_its_weight(name):
    agreements = []

    class Witness:
        """Its last feature is the weight itself."""

        def fit(self, x, y, sample_weight=1.0):
            self.mean = y.mean()
            agreements.append(np.allclose(sample_weight, x[:, -1] / x[:, -1].mean()))

        def predict(self, x):
            return np.full(len(x), self.mean)

    data = frame("continuous").query("study == 's1'").assign(size=lambda d: d.w)
    formulas = {"outcome": "y ~ a + m + size", "mediator": "m ~ a + size", "propensity": "a ~ size"}
    model = build(data, target="s1", weights="w", integration="regression", **formulas)
    model.fit("onestep", learners={name: Witness()}, folds=2, rng=0, progress=False)
    assert agreements and all(agreements)
