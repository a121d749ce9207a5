import numpy as np
import pytest
from scipy import special, stats

import bayesecg
from bayesecg.models import Lin2012
from bayesecg.models.lin import hermite_functions


def test_the_basis_is_the_hermite_functions():
    basis, x = hermite_functions(57, 20), np.linspace(-1, 1, 57) * np.sqrt(41)
    np.testing.assert_allclose(basis.T @ basis, np.eye(20), atol=1e-10)
    third = special.eval_hermite(3, x) * np.exp(-(x**2) / 2)
    np.testing.assert_allclose(basis[:, 3], third / np.linalg.norm(third), atol=1e-6)


def test_the_first_beat_has_the_papers_posterior():
    """Equations (4), (6), (7) and (12) written out, with the Toeplitz matrix and the Hanning start."""
    model, params = Lin2012(), {"walk_variance": 0.01, "noise_variance": 0.1}
    length, half, basis = model.positions + model.half_width, model.half_width, model.basis
    start = basis.T @ np.hanning(2 * half + 1) / 2
    placed = [np.eye(length, 2 * half + 1, k=half - j) @ basis for j in range(model.positions)]
    y = placed[40] @ start + np.random.default_rng(0).normal(0, 0.3, length)
    fits = [
        stats.multivariate_normal(bh @ start, 0.01 * bh @ bh.T + 0.1 * np.eye(length)).logpdf(y)
        for bh in [*placed, 0 * placed[0]]
    ]
    result = bayesecg.stream(model, params, method="mpf", particles=20, resample_below=0.7).push(
        {"y": y[None]}
    )
    np.testing.assert_allclose(
        result.log_likelihood[0], special.logsumexp(fits) - np.log(len(fits)), rtol=1e-8
    )
    np.testing.assert_allclose(result.position[0], special.softmax(fits) @ np.arange(len(fits)), atol=1)


def test_impossible_sizes_are_refused():
    with pytest.raises(ValueError, match="functions"):
        Lin2012(functions=80)
