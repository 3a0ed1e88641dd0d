"""Writing a correlation matrix as W W' plus a diagonal, by least squares."""

import numpy as np
from scipy.optimize import minimize


def factor_model(correlation: np.ndarray, rank: int, least: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return W `(p, rank)` and the diagonal `(p,)`, which is at `least`, that come closest to `correlation`."""

    def loadings(diagonal: np.ndarray) -> np.ndarray:
        values, axes = np.linalg.eigh(correlation - np.diag(diagonal))
        return (axes * np.sqrt(values.clip(0)))[:, : -rank - 1 : -1].copy()

    def misfit(diagonal: np.ndarray) -> tuple[float, np.ndarray]:
        factor = loadings(diagonal)
        left = correlation - np.diag(diagonal) - factor @ factor.T
        return np.square(left).sum() / 2, -left.diagonal()

    start = np.full(len(correlation), np.clip(np.linalg.eigvalsh(correlation)[0] / 2, least, 1.0))
    options = {"maxiter": steps, "ftol": 0.0, "gtol": 1e-14}
    diagonal = minimize(misfit, start, jac=True, method="L-BFGS-B", bounds=[(least, 1.0)], options=options).x
    return loadings(diagonal), diagonal
