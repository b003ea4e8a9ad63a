"""Standard errors of a least-squares fit whose residuals may be autocorrelated."""

from typing import Any, NamedTuple

import numpy as np

from ..description.values import Floats
from ..errors import SimulationError
from .objective import Objective

_SIGNIFICANCE = 3.0  # standard deviations by which residuals must differ from white noise of one variance
_MIN_TRACE_SAMPLES, _MIN_TARGET_SAMPLES = 30, 3  # degrees of freedom to estimate the variance of each


class Uncertainty(NamedTuple):
    """In the coordinates of the unit cube. A parameter with no effect has an infinite standard error."""

    standard_errors: Floats
    correlation: Floats


def estimate_uncertainty(objective: Objective, point: Floats) -> Uncertainty:
    """The sandwich estimate H⁻¹ JᵀΣJ H⁻¹, with H = JᵀJ and the covariance Σ estimated from the residuals at `point`.

    It is NaN if the objective has no Jacobian.
    """
    size, bound_scales = len(point), objective.bounds.get_derivatives(point)[:, None, None]
    if not objective.has_jacobian:
        return Uncertainty(np.full(size, np.nan), np.broadcast_to(np.nan, (size, size)))
    tables, sample_count = objective.compute_residual_table(point), objective.sample_count
    hessians = []
    for table, comparison in zip(tables, objective.comparisons, strict=True):
        table[:-1] *= bound_scales
        hessians.append(np.tensordot(table[:-1], table[:-1], ((1, 2), (1, 2))))
        # The sampling factors change the estimator but not the noise, so they move from the residuals to the Jacobian.
        factor_roots = np.sqrt(comparison.sampling_factors)
        table[:-1] *= factor_roots
        table[-1] /= np.where(factor_roots > 0, factor_roots, 1)
    hessian = np.sum(hessians, axis=0)
    if not np.isfinite(hessian).all():
        raise SimulationError("the derivatives are not finite at the best point of the search")
    norms = np.sqrt(np.diag(hessian))
    scales = np.where(norms > 0, norms, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(hessian / np.outer(scales, scales))
    is_null = eigenvalues < 1e-13
    whitening = eigenvectors[:, ~is_null] / np.sqrt(eigenvalues[~is_null]) / scales[:, None]

    cost = sum(float(np.square(table[-1]).sum()) for table in tables)
    gradient_covariance = np.zeros((size, size))
    for table, target_hessian, comparison in zip(tables, hessians, objective.comparisons, strict=True):
        jacobian, residuals, mask = table[:-1], table[-1], np.sign(comparison.sampling_factors)
        leverage = np.sum(whitening * (target_hessian @ whitening))  # the degrees of freedom that this target loses
        ratios = _estimate_variance_ratios(residuals, mask, leverage, cost / max(sample_count - size, 1))
        jacobian *= np.sqrt(ratios)[:, None]
        filtered = _apply_autocorrelation(jacobian, _estimate_autocorrelation(residuals, mask))
        gradient_covariance += np.tensordot(jacobian, filtered, ((1, 2), (1, 2)))

    # Σ is taken as the identity in the null space of H, so that what the data do not determine has a huge error.
    rotated = eigenvectors.T @ (gradient_covariance / np.outer(scales, scales)) @ eigenvectors
    eigenvalues[is_null] = 1e-14
    rotated[is_null], rotated[:, is_null] = 0.0, 0.0
    rotated += np.diag(is_null * eigenvalues)
    covariance = eigenvectors @ (rotated / np.outer(eigenvalues, eigenvalues)) @ eigenvectors.T
    deviations = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    variance = cost / (sample_count - size) if sample_count > size else np.nan
    standard_errors = np.where(norms > 0, np.sqrt(variance) * deviations / scales, np.inf)
    return Uncertainty(standard_errors, covariance / np.outer(deviations, deviations))


def _estimate_variance_ratios(residuals: Floats, mask: Floats, leverage: float, pooled_variance: float) -> Floats:
    """Return the variance of each trace of one target, divided by `pooled_variance`.

    A trace has its target's variance, and a target has the pooled one, unless the difference is significant.
    """
    squares = np.square(residuals).sum(axis=1) / max(pooled_variance, 1e-300)
    counts = mask.sum(axis=1) * (1 - leverage / mask.sum())
    target_ratio = _select_variance(squares.sum(), counts.sum(), 1.0, _MIN_TARGET_SAMPLES)
    return _select_variance(squares, counts, target_ratio, _MIN_TRACE_SAMPLES)


def _select_variance(squares: Any, counts: Any, default: Floats | float, min_count: int) -> Floats:
    """Return `squares` / `counts` where it differs significantly from `default`, and otherwise `default`."""
    variances = np.maximum(squares / np.maximum(counts, 1), 1e-300)
    spread = 2 / (9 * np.maximum(counts, 1))  # the cube root of χ² / count is about normal (Wilson and Hilferty)
    is_significant = np.abs(np.cbrt(variances / default) - 1 + spread) > _SIGNIFICANCE * np.sqrt(spread)
    return np.where(is_significant & (counts >= min_count), variances, default)


def _estimate_autocorrelation(residuals: Floats, mask: Floats) -> Floats:
    """By lag in samples, pooled over the traces. It is [1] if the residuals do not differ from white noise.

    It is truncated at the first pair of lags whose sum is not positive (Geyer's initial positive sequence).
    """
    length = residuals.shape[1]
    products, pair_counts = (
        np.fft.irfft(np.square(np.abs(np.fft.rfft(series, 2 * length))).sum(axis=0))[:length]
        for series in (residuals, mask)
    )
    if not products[0] > 0:
        return np.ones(1)
    autocovariance = products / np.maximum(np.rint(pair_counts), 1) * (1 - np.arange(length) / length)
    autocorrelation: Floats = autocovariance / autocovariance[0]
    pair_sums = np.append(autocorrelation[:-1:2] + autocorrelation[1::2], 0.0)
    autocorrelation = autocorrelation[: max(2 * int(np.argmax(pair_sums <= 0)), 1)]
    white_deviations = np.sqrt(np.arange(1, len(autocorrelation)) / pair_counts[0])
    is_white = np.all(np.cumsum(autocorrelation[1:]) <= _SIGNIFICANCE * white_deviations)
    return np.ones(1) if is_white else autocorrelation


def _apply_autocorrelation(jacobian: Floats, autocorrelation: Floats) -> Floats:
    """Multiply the last axis by the Toeplitz matrix of `autocorrelation`, made positive semidefinite."""
    if len(autocorrelation) == 1:
        return jacobian
    length = jacobian.shape[-1]
    padded_length = 1 << (length + len(autocorrelation)).bit_length()
    spectrum = np.maximum(2 * np.fft.rfft(autocorrelation, padded_length).real - 1, 0)
    filtered = np.empty_like(jacobian)
    for index, traces in enumerate(jacobian):
        filtered[index] = np.fft.irfft(np.fft.rfft(traces, padded_length) * spectrum)[:, :length]
    return filtered
