"""Solve a symmetric block tridiagonal system by block elimination, at a cost that is linear in its length.

With L[i] and R[i] the Schur complements of block i given all the earlier and all the later blocks::

    (A⁻¹)[i, i] = (L[i] + R[i] - A[i, i])⁻¹

The blocks of the sandwich A⁻¹ B A⁻¹ follow, since it is minus the derivative of (A + ε B)⁻¹ in ε.
"""

from typing import NamedTuple

import numpy as np


class BlockTridiagonal(NamedTuple):
    """A symmetric matrix, as its blocks [i, i] and [i, i + 1]. The blocks may differ in size."""

    diagonal: list[np.ndarray]
    upper: list[np.ndarray]

    def reversed(self) -> "BlockTridiagonal":
        return BlockTridiagonal(self.diagonal[::-1], [block.T for block in self.upper[::-1]])


class BlockElimination:
    """The factorisation of a `BlockTridiagonal` A, from its first block to its last."""

    def __init__(self, matrix: BlockTridiagonal) -> None:
        self._matrix, self._complements = matrix, [matrix.diagonal[0]]
        self._inverses, self._gains = [np.linalg.inv(matrix.diagonal[0])], []
        for diagonal, upper in zip(matrix.diagonal[1:], matrix.upper, strict=True):
            self._gains.append(self._inverses[-1] @ upper)
            self._complements.append(diagonal - upper.T @ self._gains[-1])
            self._inverses.append(np.linalg.inv(self._complements[-1]))

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """A⁻¹ `vector`."""
        parts = np.split(vector, np.cumsum([len(block) for block in self._inverses[:-1]], dtype=int))
        for index, gain in enumerate(self._gains):
            parts[index + 1] = parts[index + 1] - parts[index] @ gain
        parts = [inverse @ part for inverse, part in zip(self._inverses, parts, strict=True)]
        for index in reversed(range(len(self._gains))):
            parts[index] -= self._gains[index] @ parts[index + 1]
        return np.concatenate(parts)

    def sandwiches(self, fillings: list[BlockTridiagonal]) -> list[list[np.ndarray]]:
        """For each B in `fillings`, the diagonal blocks of A⁻¹ B A⁻¹."""
        backward, results = BlockElimination(self._matrix.reversed()), []
        complements = zip(self._complements, backward._complements[::-1], self._matrix.diagonal, strict=True)
        inverses = [np.linalg.inv(left + right - own) for left, right, own in complements]
        for filling in fillings:
            lefts, rights = self._derivatives(filling), backward._derivatives(filling.reversed())[::-1]
            blocks = zip(inverses, lefts, rights, filling.diagonal, strict=True)
            results.append([inverse @ (left + right - own) @ inverse for inverse, left, right, own in blocks])
        return results

    def _derivatives(self, direction: BlockTridiagonal) -> list[np.ndarray]:
        """The derivatives of the Schur complements of A + ε `direction`, at ε = 0."""
        result = [direction.diagonal[0]]
        for diagonal, upper, gain in zip(direction.diagonal[1:], direction.upper, self._gains, strict=True):
            result.append(diagonal - upper.T @ gain + gain.T @ (result[-1] @ gain - upper))
        return result
