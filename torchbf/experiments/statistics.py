"""Estimates from samples, each with its 95% confidence interval."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.stats

from torchbf.io.variables import Array

_TAILS = (0.025, 0.975)
_RESAMPLES = 1000
_ENOUGH = 20  # equal samples' worth; with fewer, the intervals of error rates cover far less often than they claim


class Estimate(NamedTuple):
    """A value and the ends of its interval. An end that the samples are too few to give is NaN."""

    value: float
    low: float
    high: float


def columns(name: str, estimate: Estimate | None) -> dict[str, float]:
    """An estimate as three columns of a record."""
    return dict(zip((name, f"{name}_ci95_low", f"{name}_ci95_high"), estimate or [math.nan] * 3, strict=True))


def estimate(samples: Array, quantile: float | None = None) -> Estimate:
    """The mean with Student's interval, or a quantile with the interval that the binomial law gives its rank."""
    count, samples = len(samples), samples.astype(np.float64)
    if quantile is None:
        mean = float(samples.mean())
        half = math.nan if count < 2 else float(scipy.stats.t.ppf(_TAILS[1], count - 1) * scipy.stats.sem(samples))
        return Estimate(mean, mean - half, mean + half)
    ranked = [math.nan, *np.sort(samples).tolist(), math.nan]
    low, high = scipy.stats.binom.ppf(_TAILS, count, quantile).astype(int)
    return Estimate(float(np.quantile(samples, quantile)), ranked[low], ranked[high + 1])


def of_level(samples: Array, quantile: float | None = None, log: bool = False) -> Estimate:
    """:func:`estimate` of a quantity that is never negative, and neither is its interval.

    With ``log`` it is the interval of the mean's logarithm, which reaches further up than down, as the error does.
    """
    return as_level(estimate(samples, quantile), log and quantile is None)


def as_level(found: Estimate, log: bool) -> Estimate:
    """What :func:`of_level` makes of an estimate."""
    value, low, high = found
    if log and value > 0:
        factor = math.exp((high - value) / value)
        return Estimate(value, value / factor, value * factor)
    return Estimate(value, 0.0 if low < 0 else low, high)


def spread(table: Array, quantile: float | None = None) -> float:
    """The standard deviation over the seeds of their means or quantiles, for ``(samples, seeds)``."""
    each = _each_seed(table, quantile)
    return float(np.std(each, ddof=1)) if len(each) > 1 else math.nan


def _each_seed(table: Array, quantile: float | None) -> Array:
    return table.mean(0, dtype=np.float64) if quantile is None else np.quantile(table, quantile, axis=0)


def over_seeds(statistic: Callable[..., Estimate], *tables: Array, quantile: float | None = None) -> Estimate:
    """A statistic of tables ``(samples, seeds)``, with an interval that covers the seeds as well as the samples.

    Student's half-width of the seeds is added in squares to that of the samples, which errs on the wide side. Two
    tables with equally many seeds are paired by their places, which is right for independent seeds too.
    """
    if quantile is None:
        value, low, high = statistic(*(table.mean(1) for table in tables))
    else:  # the mean of the seeds' channels would have a narrower distribution than any of them
        each = [statistic(*columns) for columns in itertools.product(*(table.T for table in tables))]
        value, low, high = np.mean(each, 0).tolist()
    seeds = [_each_seed(table, quantile) for table in tables]
    seeds = [seeds[0] - seeds[1]] if len(seeds) == 2 and len(seeds[0]) == len(seeds[1]) else seeds
    several = [each for each in seeds if len(each) > 1]
    if not several:
        return Estimate(value, low, high)
    halves = [found.high - found.value for found in map(estimate, several)]
    return Estimate(value, value - math.hypot(value - low, *halves), value + math.hypot(high - value, *halves))


def carried_by_few(samples: Array) -> bool:
    """Whether non-negative samples are so uneven that they count as few: ``(Σ x)² / Σ x²``, by Kish's measure."""
    if not samples.any():
        return False
    shares = samples.astype(np.float64) / samples.sum(dtype=np.float64)
    return bool(1 / np.square(shares).sum() < min(_ENOUGH, len(samples) / 2))


def paired_difference(samples: Array, others: Array, quantile: float | None = None) -> Estimate:
    """One statistic minus another from the same channels, whose own spread therefore cancels.

    The interval of a difference of quantiles comes from resampling the channels (the percentile bootstrap).
    """
    pairs = np.stack([samples, others]).astype(np.float64)
    if quantile is None:
        return estimate(pairs[0] - pairs[1])

    def difference(chosen: Array) -> float:
        return float(np.subtract(*np.quantile(chosen, quantile, axis=1)))

    if any(map(math.isnan, estimate(samples, quantile))):
        return Estimate(difference(pairs), math.nan, math.nan)
    random, count = np.random.default_rng(0), len(samples)
    draws = [difference(pairs[:, random.integers(count, size=count)]) for _ in range(_RESAMPLES)]
    return Estimate(difference(pairs), *np.quantile(draws, _TAILS).tolist())
