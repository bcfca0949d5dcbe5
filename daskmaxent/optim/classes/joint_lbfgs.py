"""L-BFGS over weights that lie in several places: with the coordinator, and in each head.

Its direction is a combination of a few vectors, the *basis*. With the initial matrix H, the slope
g, and the remembered steps s and changes of the gradient y, those are -H·g, each H·y and each s.
The coefficients depend only on dot products, which are sums over the places. So each place keeps
its own stretch of the vectors, and sends the coordinator a small table of products (Chen, Wang and
Zhou, 2014).

The pair of sweep n lies in *slot* n modulo `SLOTS`. The coordinator knows which slots are in use.
"""

from collections.abc import Sequence

import numpy as np

from daskmaxent.optim.lbfgs import InverseHessian, dot
from daskmaxent.util.array_types import Float32s, FloatRows, Floats

SLOTS = 4
BASIS_SIZE = 1 + 2 * SLOTS
NO_PRODUCTS = np.zeros((1 + SLOTS, BASIS_SIZE))
"""A table of products has a row for g and one for each y, and a column for each of the basis."""
NEWTON_ALONE = np.eye(BASIS_SIZE)[0]
"""The coefficients of -H·g, which uses no pair."""


def basis_and_products(
    slope: Floats, steps: Sequence[Float32s], changes: Sequence[Float32s], initial: InverseHessian
) -> tuple[list[Float32s], FloatRows]:
    """Return one place's stretch of the basis, and its table of products."""
    solved = (initial(vector) if vector.any() else vector for vector in (-slope, *changes))
    basis = [*(vector.astype(np.float32) for vector in solved), *steps]
    products = [[dot(left, right) for right in basis] for left in (slope, *changes)]
    return basis, np.array(products)


def curvature(products: FloatRows, slot: int) -> float:
    """Return s·y of the pair in the slot."""
    return float(products[1 + slot, 1 + SLOTS + slot])


def coefficients_of(products: FloatRows, slots: Sequence[int]) -> Floats:
    """Run the two-loop recursion over the pairs in these slots, which come oldest first."""
    with_steps = products[:, 1 + SLOTS :]
    alphas = np.zeros(SLOTS)
    for slot in reversed(slots):
        # alpha = s·(-g - Σ alpha·y over the later pairs) / s·y
        along_step = with_steps[0, slot] + dot(alphas, with_steps[1:, slot])
        alphas[slot] = -along_step / curvature(products, slot)
    coefficients = np.concatenate([[1.0], -alphas, np.zeros(SLOTS)])
    for slot in slots:
        beta = dot(products[1 + slot], coefficients) / curvature(products, slot)
        coefficients[1 + SLOTS + slot] = alphas[slot] - beta
    return coefficients


def combine(basis: Sequence[Float32s], coefficients: Floats) -> Floats:
    direction = np.zeros(len(basis[0]))
    for vector, coefficient in zip(basis, coefficients, strict=True):
        direction += coefficient * vector
    return direction
