"""Random draws for the kernels, from numba's generator, of which each thread has its own."""

import numpy as np

from bayes_fmmr.model.linalg import add_scaled, cholesky, solve_lower
from bayes_fmmr.system.compiled import kernel, kernel_in_place


@kernel
def seed_kernels(seed: int) -> None:
    np.random.seed(seed)


@kernel_in_place
def accept(log_ratio: float) -> bool:
    """Metropolis's rule. NaN is refused."""
    return log_ratio >= 0.0 or np.random.random() < np.exp(log_ratio)


@kernel_in_place
def random_step() -> float:
    """For a random walk on a logarithm whose spread is not known: normal, with an SD from 0.1 to 1."""
    return np.random.standard_normal() * 0.1 ** np.random.random()


@kernel_in_place
def random_index(count: int) -> int:
    return int(np.random.random() * count)


@kernel_in_place
def draw_category(chances: np.ndarray) -> int:
    """A position in `chances`, which sum to one."""
    rest = np.random.random()
    for position in range(len(chances) - 1):
        rest -= chances[position]
        if rest < 0.0:
            return position
    return len(chances) - 1


@kernel_in_place
def normal_above(least: float) -> float:
    """A standard normal given that it exceeds `least`. In the tail, by Robert's (1995) exponential."""
    rate = 0.5 * (least + np.sqrt(least * least + 4.0))
    while True:
        if least > 0.0:
            value = least - np.log(1.0 - np.random.random()) / rate
            if not np.log(np.random.random()) > -0.5 * (value - rate) ** 2:
                return value
        else:
            value = np.random.standard_normal()
            if not value <= least:  # NaN ends both loops
                return value


@kernel
def draw_normal(information: np.ndarray, vector: np.ndarray) -> bool:
    """Replace `vector` by a draw from N(information^-1 vector, information^-1). False if that is singular."""
    factor = cholesky(information)
    if not factor[-1, -1] > 0.0:
        return False
    solve_lower(factor, vector)
    finish_normal(factor, vector)
    return True


@kernel_in_place
def finish_normal(factor: np.ndarray, vector: np.ndarray) -> None:
    """The rest of `draw_normal`, from the information's Cholesky factor and the vector solved by it."""
    for a in range(len(vector) - 1, -1, -1):
        vector[a] = (vector[a] + np.random.standard_normal()) / factor[a, a]
        add_scaled(vector[:a], -vector[a], factor[a])
