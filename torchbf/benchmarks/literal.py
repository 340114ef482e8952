"""The paper's algorithms as one would write them in NumPy, a channel at a time.

They share no code with the library. The benchmark times them, and the tests take them as the truth.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def _h(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def analog_beamformer(f: Array, mask: Array, bits: int | None = None, tolerance: float = 1e-4) -> Array:
    """Eqs. (19) to (21), for ``f = (γ²/σ²) F1``."""
    chains = mask.shape[1]
    v = mask.astype(complex)
    objective = np.linalg.slogdet(np.eye(chains) + _h(v) @ f @ v)[1]
    for _ in range(100):
        for j in range(chains):
            others = np.delete(v, j, axis=1)
            c = np.eye(chains - 1) + _h(others) @ f @ others
            g = f - f @ others @ np.linalg.solve(c, _h(others) @ f)
            for i in np.flatnonzero(mask[:, j]):
                eta = g[i] @ v[:, j] - g[i, i] * v[i, j]
                if bits is None:
                    v[i, j] = eta / abs(eta) if eta != 0 else 1
                else:
                    step = 2 * np.pi / 2**bits
                    v[i, j] = np.exp(1j * step * np.round(np.angle(eta) / step))
        previous, objective = objective, np.linalg.slogdet(np.eye(chains) + _h(v) @ f @ v)[1]
        if objective - previous <= tolerance * objective:
            break
    return v


def water_filling(gains: Array, power: float) -> Array:
    """Powers for falling, positive gains."""
    for active in range(len(gains), 0, -1):
        level = (power + np.sum(1 / gains[:active])) / active
        if level > 1 / gains[active - 1]:
            break
    return np.maximum(level - 1 / gains, 0)


def digital_precoder(h: Array, v_rf: Array, streams: int, power: float, noise: float) -> Array:
    """Eq. (14)."""
    values, vectors = np.linalg.eigh(_h(v_rf) @ v_rf)
    root = vectors / np.sqrt(values) @ _h(vectors)
    _, singular, right = np.linalg.svd(h @ v_rf @ root, full_matrices=False)
    powers = np.array([water_filling(s[:streams] ** 2 / noise, power) for s in singular])
    return root @ _h(right)[..., :streams] * np.sqrt(powers)[:, None, :]


def mean_covariance(h: Array) -> Array:
    """Eq. (18)."""
    rows = h.reshape(-1, h.shape[-1])
    return _h(rows) @ rows / len(h)


def single_user(
    h: Array,
    streams: int,
    tx_mask: Array,
    rx_mask: Array | None,
    power: float = 1.0,
    noise: float = 1.0,
    bits: tuple[int | None, int | None] = (None, None),
) -> tuple[Array, Array, Array, Array]:
    """Algorithm 1 on ``(subcarriers, rx, tx)``: ``V_RF``, ``V_D``, ``W_RF`` and ``W_D``."""
    v_rf = analog_beamformer(power / tx_mask.sum() / noise * mean_covariance(h), tx_mask, bits[0])
    v_d = digital_precoder(h, v_rf, streams, power, noise)
    received = h @ (v_rf @ v_d)
    if rx_mask is None:
        w_rf = np.eye(h.shape[1], dtype=complex)
    else:
        tau = rx_mask.sum() / rx_mask.shape[1]
        w_rf = analog_beamformer(mean_covariance(_h(received)) / (noise * tau), rx_mask, bits[1])
    combined = _h(w_rf) @ received
    w_d = np.linalg.solve(combined @ _h(combined) + noise * _h(w_rf) @ w_rf, combined)
    return v_rf, v_d, w_rf, w_d


def spectral_efficiency(h: Array, precoder: Array, combiner: Array, noise: float = 1.0) -> float:
    """Eq. (6), averaged over the subcarriers."""
    received = h @ precoder
    projector = combiner @ np.linalg.pinv(combiner)
    determinants = np.linalg.det(np.eye(h.shape[1]) + projector @ received @ _h(received) / noise)
    return float(np.mean(np.log2(determinants.real)))


def user_rates(h: Array, precoder: Array, noise: float = 1.0) -> Array:
    """Eq. (26), averaged over the subcarriers."""
    powers = np.abs(h @ precoder) ** 2
    signal = np.einsum("knn->kn", powers)
    return np.log2(1 + signal / (noise + powers.sum(2) - signal)).mean(0)


def wmmse(
    h: Array, v_rf: Array, weights: Array, power: float = 1.0, noise: float = 1.0, tolerance: float = 1e-5
) -> Array:
    """Steps 1 to 5 of Section V from RZF, with the multiplier found by bisection."""
    values, vectors = np.linalg.eigh(_h(v_rf) @ v_rf)
    root = vectors / np.sqrt(values) @ _h(vectors)
    g, users = h @ v_rf @ root, len(weights)
    v = _h(g) @ np.linalg.inv(g @ _h(g) + users * noise / power * np.eye(users))
    v *= np.sqrt(power * weights / weights.sum()) / np.linalg.norm(v, axis=1, keepdims=True)
    rate = weights @ user_rates(g, v, noise)
    for _ in range(200):
        received = g @ v
        wanted = np.einsum("knn->kn", received)
        w = wanted / (noise + (np.abs(received) ** 2).sum(2))
        t = 1 / (1 - (w.conj() * wanted).real)
        values, vectors = np.linalg.eigh(_h(g) * (weights * t * np.abs(w) ** 2)[:, None] @ g)
        right = _h(vectors) @ _h(g) * (weights * t * w)[:, None]
        energy = (np.abs(right) ** 2).sum(2)
        low, high = np.zeros(len(g)), np.sqrt(energy.sum(1) / power)
        for _ in range(30):
            middle = (low + high) / 2
            too_much = (energy / (values + middle[:, None]) ** 2).sum(1) > power
            low, high = np.where(too_much, middle, low), np.where(too_much, high, middle)
        v = vectors @ (right / (values + high[:, None])[..., None])
        previous, rate = rate, weights @ user_rates(g, v, noise)
        if rate - previous <= tolerance * rate:
            break
    return root @ v


def multi_user(h: Array, mask: Array, weights: Array, power: float = 1.0, noise: float = 1.0) -> tuple[Array, Array]:
    """Section V on ``(subcarriers, users, tx)``: ``V_RF`` and ``V_D``."""
    v_rf = analog_beamformer(power / mask.sum() / noise * mean_covariance(h), mask)
    return v_rf, wmmse(h, v_rf, weights, power, noise)
