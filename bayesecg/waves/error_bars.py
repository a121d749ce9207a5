"""How far a mark is likely to lie from a cardiologist's.

A posterior SD speaks only of the model. Readers disagree with any rule, and more so on a noisy beat, an
ambiguous or inverted wave, or a wide complex. So the stated SD is a power law in the model's own doubts,

    sd = 10 ms · exp(c + Σ_k w_k log doubt_k),    w_k ≥ 0,

with constants chosen to make the 95% intervals as narrow as they can be and still cover.
"""

import numpy as np

from bayesecg.waves.marks import PARTS, Wave

UNIT = 0.01
WIDEST = 0.1  # seconds: beyond this a mark says nothing
USUAL_QRS = 0.09


def doubts(waves: dict[str, Wave], mark: str) -> dict[str, np.ndarray]:
    """The terms of the power law for each beat, as logarithms."""
    name, part = mark.split("_")
    own, qrs = waves[name].doubts, waves["qrs"]
    seconds = {
        "spread": own[:, PARTS.index(part), 0],
        "tracking": own[:, PARTS.index(part), 1],
        "spread of the peak": own[:, 1, 0],
        "tracking of the limits": own[:, ::2, 1].sum(axis=1),
        "tracking of the QRS": qrs.doubts[:, ::2, 1].sum(axis=1),
    }
    terms = {doubt: np.log((value + 0.001) / UNIT) for doubt, value in seconds.items()}
    duration = np.nan_to_num(qrs.marks[:, 2] - qrs.marks[:, 0], nan=USUAL_QRS)
    products = np.nan_to_num(waves[name].amplitude * qrs.amplitude)
    against = -np.minimum(products, 0).sum(axis=1) / np.maximum(
        np.abs(products).sum(axis=1), np.finfo(float).tiny
    )
    return {
        "constant": np.ones(len(own)),
        **terms,
        "QRS duration": np.log(duration.clip(0.07, 0.2) / USUAL_QRS),
        "points against the QRS": against,
    }


def error_bar(terms: dict[str, np.ndarray], weights: dict[str, float]) -> np.ndarray:
    """The SD in seconds."""
    return np.minimum(
        UNIT * np.exp(np.sum([weights[name] * term for name, term in terms.items()], axis=0)), WIDEST
    )
