"""The heart's electrical axes, from the area of each wave in the leads.

A limb lead's voltage is the projection of the heart's dipole on a side of Einthoven's triangle, so two of
them determine the dipole in the frontal plane. Angles are those of the hexaxial system: 0° is lead I, and 90°
is aVF. In space, the dipole is that of the Frank leads, recorded or estimated by Kors et al.'s (1990)
regression.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesecg.heart.electrodes import CHEST, LIMB, MISFIT, standard_names

TRIANGLE = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, np.sqrt(3) / 2]])  # right arm, left arm, left leg
FRANK = ("x", "y", "z")
KORS = np.array(  # X, Y and Z from I, II and V1 to V6
    [
        [0.38, -0.07, -0.13, 0.05, -0.01, 0.14, 0.06, 0.54],
        [-0.07, 0.93, 0.06, -0.02, -0.05, 0.06, -0.17, 0.13],
        [0.11, -0.23, -0.43, -0.06, -0.14, -0.20, -0.11, 0.31],
    ]
)


class LeadTransforms(NamedTuple):
    """Matrices (component, lead) that give the dipole from the leads, or the reason that there is none."""

    frontal: np.ndarray | str
    spatial: np.ndarray | str


def lead_transforms(leads: Sequence[str], qrs: np.ndarray) -> LeadTransforms:
    """The transforms for these `leads`. `qrs` (offset, lead) is their average QRS, or NaN if unusable."""
    alive = np.isfinite(qrs).all(axis=0)
    names = [name if is_alive else "" for name, is_alive in zip(standard_names(leads), alive, strict=True)]
    orthogonal = [name.removeprefix("v") for name in names]
    frank = _selection(orthogonal, FRANK)
    vectors = np.array([LIMB.get(name, (0, 0, 0)) for name in names]) @ TRIANGLE
    frontal, limbs = np.linalg.pinv(vectors), np.where(vectors.any(axis=1), qrs - qrs.mean(axis=0), 0)
    if len(set(names) & set(LIMB)) < 2:
        reason = "it needs two named limb leads"
    elif np.sum((limbs - limbs @ frontal.T @ vectors.T) ** 2) > MISFIT * np.sum(limbs**2):
        reason = "the limb leads disobey Einthoven's law, as when they are misnamed or scaled separately"
    else:
        chest = _selection(names, CHEST)
        if frank is None and chest is not None:
            return LeadTransforms(frontal, KORS @ np.vstack([TRIANGLE[1:] @ frontal, chest]))
        return LeadTransforms(frontal, "it needs V1 to V6, or the Frank leads" if frank is None else frank)
    return LeadTransforms(reason, reason) if frank is None else LeadTransforms(frank[:2], frank)


def _selection(names: list[str], wanted: tuple[str, ...]) -> np.ndarray | None:
    return np.eye(len(names))[[names.index(name) for name in wanted]] if set(wanted) <= set(names) else None


def axes(areas: dict[str, np.ndarray], transforms: LeadTransforms) -> dict[str, np.ndarray]:
    """The axes and the QRS-T angles (row,) in degrees, from the waves' `areas` (row, lead).

    The T axis is that of the wave's peak, "t_peak", since its area is easily spoilt by the baseline.
    """
    frontal, spatial = (
        {
            wave: np.full((len(area), 2), np.nan) if isinstance(each, str) else np.nan_to_num(area) @ each.T
            for wave, area in areas.items()
        }
        for each in transforms
    )
    sources = {"p_axis": "p", "qrs_axis": "qrs", "t_axis": "t_peak"}
    found = {name: np.degrees(np.arctan2(*frontal[wave].T[::-1])) for name, wave in sources.items()}
    return found | {
        "qrs_t_angle": _angle(frontal["qrs"], frontal["t_peak"]),
        "spatial_qrs_t_angle": _angle(spatial["qrs"], spatial["t"]),
    }


def _angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    cosine = (first * second).sum(axis=1) / np.maximum(lengths, np.finfo(float).tiny)
    return np.degrees(np.arccos(cosine.clip(-1, 1)))
