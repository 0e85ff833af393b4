"""Compiled loops for the energy of a model's restraints, and for its descent.

A kind of restraint is its atoms (e, k) and its numbers (e, ...): the target, then the stiffness.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spectralchain.runtime.compiled import kernel

Vector = Any  # three floats
_MEMORY = 5  # pairs of L-BFGS
_LONGEST_STEP = 0.4  # Å for any coordinate, so that no atom jumps through a bond


@kernel
def _apart(x: np.ndarray, first: int, second: int) -> Vector:
    return x[first, 0] - x[second, 0], x[first, 1] - x[second, 1], x[first, 2] - x[second, 2]


@kernel
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _add(gradient: np.ndarray, atom: int, a: Vector, factor: float) -> None:
    gradient[atom, 0] += factor * a[0]
    gradient[atom, 1] += factor * a[1]
    gradient[atom, 2] += factor * a[2]


@kernel
def _distances(x: np.ndarray, pairs: np.ndarray, numbers: np.ndarray, repels: bool, gradient: np.ndarray) -> float:
    energy = 0.0
    for term in range(len(pairs)):
        apart = _apart(x, pairs[term, 0], pairs[term, 1])
        square = _dot(apart, apart)
        if not repels or square < numbers[term, 0] ** 2:
            length = np.sqrt(square + 1e-12)
            excess = length - numbers[term, 0]
            energy += 0.5 * numbers[term, 1] * excess**2
            _add(gradient, pairs[term, 0], apart, numbers[term, 1] * excess / length)
            _add(gradient, pairs[term, 1], apart, -numbers[term, 1] * excess / length)
    return energy


@kernel
def _volumes(x: np.ndarray, centres: np.ndarray, numbers: np.ndarray, gradient: np.ndarray) -> float:
    energy = 0.0
    for term in range(len(centres)):
        middle, i, j, k = centres[term, 0], centres[term, 1], centres[term, 2], centres[term, 3]
        a, b, c = _apart(x, i, middle), _apart(x, j, middle), _apart(x, k, middle)
        excess = _dot(a, _cross(b, c)) - numbers[term, 0]
        energy += 0.5 * numbers[term, 1] * excess**2
        for atom, slope in ((i, _cross(b, c)), (j, _cross(c, a)), (k, _cross(a, b))):
            _add(gradient, atom, slope, numbers[term, 1] * excess)
            _add(gradient, middle, slope, -numbers[term, 1] * excess)
    return energy


@kernel
def _torsions(x: np.ndarray, torsions: np.ndarray, numbers: np.ndarray, gradient: np.ndarray) -> float:
    """Their numbers are the target's cosine and sine, the stiffness, and the period."""
    energy = 0.0
    for term in range(len(torsions)):
        i, j, k, last = torsions[term, 0], torsions[term, 1], torsions[term, 2], torsions[term, 3]
        a, b, c = _apart(x, j, i), _apart(x, k, j), _apart(x, last, k)
        m, n, square = _cross(a, b), _cross(b, c), _dot(b, b) + 1e-6
        length, first, second, period = np.sqrt(square), _dot(m, m) + 1e-6, _dot(n, n) + 1e-6, numbers[term, 3]
        turn = complex(_dot(m, n), length * _dot(a, n)) * complex(numbers[term, 0], -numbers[term, 1])
        turn *= 1 / np.sqrt(first * second)
        turn = turn if period == 1 else turn * turn if period == 2 else turn * turn * turn
        energy += numbers[term, 2] * (1 - turn.real) / period**2
        torque = numbers[term, 2] * turn.imag / period * length
        near, far, p, q = -torque / first, torque / second, _dot(a, b) / square, _dot(c, b) / square
        _add(gradient, i, m, near)
        _add(gradient, j, m, -near * (1 + p))
        _add(gradient, k, m, near * p)
        _add(gradient, j, n, far * q)
        _add(gradient, k, n, -far * (1 + q))
        _add(gradient, last, n, far)
    return energy


@kernel
def energy_of(x: np.ndarray, terms: Any, gradient: np.ndarray) -> float:
    """Fills the gradient (h, 3). The terms are distances, contacts, volumes, torsions, and each atom's tether."""
    distances, contacts, volumes, torsions, (homes, tethers) = terms
    energy = 0.0
    for atom in range(len(x)):
        for axis in range(3):
            gradient[atom, axis] = tethers[atom] * (x[atom, axis] - homes[atom, axis])
            energy += 0.5 * gradient[atom, axis] * (x[atom, axis] - homes[atom, axis])
    energy += _distances(x, distances[0], distances[1], False, gradient)
    energy += _distances(x, contacts[0], contacts[1], True, gradient)
    return energy + _volumes(x, volumes[0], volumes[1], gradient) + _torsions(x, torsions[0], torsions[1], gradient)


@kernel
def _inner(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for index in range(len(a)):
        total += a[index] * b[index]
    return total


@kernel
def _mix(target: np.ndarray, factor: float, a: np.ndarray, other: float, b: np.ndarray) -> None:
    for index in range(len(target)):
        target[index] = factor * a[index] + other * b[index]


@kernel
def descend(start: np.ndarray, terms: Any, steps: int, reach: float, stiffest: float) -> tuple[np.ndarray, float]:
    """L-BFGS, until the steps are spent or a coordinate has gone `reach` Å. Also returns the last step's gain."""
    size, x, trial = start.size, start.ravel().copy(), np.empty(start.size)
    gradient, new, direction = np.empty(size), np.empty(size), np.empty(size)
    moves, changes, sizes, shares = (
        np.empty((_MEMORY, size)),
        np.empty((_MEMORY, size)),
        np.empty(_MEMORY),
        np.empty(_MEMORY),
    )
    energy, known, scale, gain = energy_of(start, terms, gradient.reshape(-1, 3)), 0, 1 / stiffest, 0.0
    for step in range(steps):
        direction[:] = gradient
        for age in range(known - 1, max(known - _MEMORY, 0) - 1, -1):
            slot = age % _MEMORY
            shares[slot] = _inner(moves[slot], direction) / sizes[slot]
            _mix(direction, 1.0, direction, -shares[slot], changes[slot])
        direction *= scale
        for age in range(max(known - _MEMORY, 0), known):
            slot = age % _MEMORY
            _mix(direction, 1.0, direction, shares[slot] - _inner(changes[slot], direction) / sizes[slot], moves[slot])
        longest, furthest, origin = 1e-12, 0.0, start.ravel()
        for index in range(size):
            longest, furthest = max(longest, abs(direction[index])), max(furthest, abs(x[index] - origin[index]))
        if furthest > reach:
            return x.reshape(-1, 3), np.inf
        length, lower = min(1.0, _LONGEST_STEP / longest), energy
        for _ in range(12):
            _mix(trial, 1.0, x, -length, direction)
            lower = energy_of(trial.reshape(-1, 3), terms, new.reshape(-1, 3))
            if lower < energy:
                break
            length /= 3
        if not lower < energy:
            return x.reshape(-1, 3), 0.0
        slot, gain = known % _MEMORY, (energy - lower if step == 0 else 0.8 * gain + 0.2 * (energy - lower))
        _mix(moves[slot], 1.0, trial, -1.0, x)
        _mix(changes[slot], 1.0, new, -1.0, gradient)
        sizes[slot] = _inner(moves[slot], changes[slot])
        if sizes[slot] > 1e-14:
            scale, known = sizes[slot] / _inner(changes[slot], changes[slot]), known + 1
        else:
            known = 0
        x, trial, gradient, new, energy = trial, x, new, gradient, lower
    return x.reshape(-1, 3), gain
