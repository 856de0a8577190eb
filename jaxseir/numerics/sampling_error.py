"""How far a share that was counted in a sample may be from the true one."""

import numpy as np

#: The standard errors in half of a 95% interval.
NORMAL_QUANTILE = 1.959963984540054


def wilson(share: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Wilson's 95% interval for a probability, which still has a width where none or all succeeded."""
    z = NORMAL_QUANTILE
    centre, half = share + z**2 / (2 * count), z * np.sqrt(share * (1 - share) / count + (z / (2 * count)) ** 2)
    low, high = (np.clip((centre + side * half) / (1 + z**2 / count), 0, 1) for side in (-1, 1))
    return np.where(share > 0, low, 0), np.where(share < 1, high, 1)
