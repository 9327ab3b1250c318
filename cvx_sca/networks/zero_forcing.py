"""Good starts for a downlink: regularised zero-forcing for subsets of streams, and the matched filter.

A user has a stream for each of the strongest eigenvectors e of its E[Hᴴ noise⁻¹ H], up to one per receive
antenna. Listening to a stream with a matched filter makes it a user with a single antenna, whose channel from
each station is a row g. For a subset of streams with powers p, regularised zero-forcing sends stream i along

    (I + Σ_j p_j E[g_jᴴ g_j])⁻¹ e_i,

with the g_j from i's own station. That is the direction with the best ratio of signal to leakage and noise.
Each subcarrier has an even share of the budgets and subsets of its own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cvx_sca.arrays import Array, adjoint, hermitian_part

SUBSETS = 4
"""How many of the best subsets become starts."""
SCORED_SAMPLES = 32
"""Subsets are compared on about this many samples."""
FAINT = 1e-12
"""A mode with less than this fraction of its user's best gain is rounding, and no stream."""


def mean_gram(rows: Array) -> Array:
    """The mean of AᴴA over the first axis, for A (sample, ..., row, tx_ant), as one product."""
    stacked = np.moveaxis(rows, 0, -3).reshape(*rows.shape[1:-2], -1, rows.shape[-1])
    return hermitian_part(adjoint(stacked) @ stacked) / len(rows)


@dataclass(frozen=True, eq=False)
class Streams:
    """A downlink as single-antenna streams, user by user. A subset is flags (subcarrier, stream)."""

    rows: Array
    """g: (sample, subcarrier, station, stream, tx_ant), with unit noise."""
    leakage: Array
    """E[gᴴg]: (subcarrier, station, stream, tx_ant, tx_ant)."""
    directions: Array
    """e: (subcarrier, stream, tx_ant)."""
    weights: Array
    """(subcarrier, stream): the user's weight, or zero for a stream with no gain."""
    serving: Array
    """(stream,)."""
    power: Array
    users: int

    @classmethod
    def of(cls, samples: Array, noise: Array, serving: Array, weights: Array, power: Array) -> Self:
        """From the arrays of a `Downlink`."""
        count, users, stations, subcarriers, receive, transmit = samples.shape
        modes, h = min(receive, transmit), np.linalg.inv(np.linalg.cholesky(noise))[:, None, None] @ samples
        direct = h[:, np.arange(users), serving]
        gains, vectors = (part[..., : -modes - 1 : -1] for part in np.linalg.eigh(mean_gram(direct)))
        rows = _unit(adjoint(direct @ vectors))[:, :, None] @ h
        rows = rows.transpose(0, 3, 2, 1, 4, 5).reshape(count, subcarriers, stations, -1, transmit)
        worth = weights[:, None, None] * (gains > FAINT * gains[..., :1])
        return cls(
            rows[:: -(-count // SCORED_SAMPLES)].copy(),
            mean_gram(rows[..., None, :]),
            vectors.transpose(1, 0, 3, 2).reshape(subcarriers, -1, transmit),
            worth.swapaxes(0, 1).reshape(subcarriers, -1),
            np.repeat(serving, modes),
            power,
            users,
        )

    def powers(self, subset: Array) -> Array:
        """Each station's budget, split by weight as is best at a high SNR: (subcarrier, stream)."""
        shares = self.weights * subset
        totals = shares @ (self.serving[:, None] == self.serving) * len(subset)
        return self.power[self.serving] * np.divide(shares, totals, out=0 * shares, where=totals > 0)

    def zero_forcing(self, subset: Array) -> Array:
        """The beams (subcarrier, stream, tx_ant)."""
        p, (*lead, streams, size, _) = self.powers(subset), self.leakage.shape
        leaked = (p[:, None, None] @ self.leakage.reshape(*lead, streams, -1)).reshape(*lead, size, size)
        ridge = np.maximum(FAINT * abs(leaked).max(axis=(-2, -1), keepdims=True), 1.0)
        beams = np.linalg.solve(leaked + ridge * np.eye(size), self.directions.mT[:, None]).mT
        return np.sqrt(p)[..., None] * _unit(beams[:, self.serving, np.arange(streams)])

    def rate(self, subset: Array) -> Array:
        """The weighted sum-rate of `zero_forcing` on each subcarrier."""
        by_station = self.serving == np.arange(len(self.power))[:, None, None]
        heard = abs((self.rows @ (self.zero_forcing(subset).mT[:, None] * by_station)).sum(axis=2)) ** 2
        interference = (heard * (1 - np.eye(len(self.serving)))).sum(axis=-1)
        sinr = np.diagonal(heard, axis1=-2, axis2=-1) / (1 + interference)
        return (self.weights * np.log1p(sinr).mean(axis=0)).sum(axis=-1)

    def climb(self, subset: Array) -> list[tuple[Array, Array]]:
        """Add or drop the stream that gains most, while one gains. Returns all subsets tried, with rates."""
        tried, carriers = [(subset, best := self.rate(subset))], np.arange(len(subset))
        while True:
            neighbours = subset ^ np.eye(len(self.serving), dtype=bool)[:, None]
            rates = np.array([self.rate(neighbour) for neighbour in neighbours])
            tried += zip(neighbours, rates, strict=True)
            if not (gains := rates.max(axis=0) > best).any():
                return tried
            subset = np.where(gains[:, None], neighbours[rates.argmax(axis=0), carriers], subset)
            best = np.maximum(best, rates.max(axis=0))

    def best_subsets(self) -> Array:
        """The best that are met on a climb from no stream, and from all unless they are far too many."""
        live = self.weights > 0
        tried = self.climb(np.zeros_like(live))
        if len(self.serving) <= 2 * len(self.power) * self.directions.shape[-1]:
            tried += self.climb(live)
        subsets, rates = (np.array(column) for column in zip(*tried, strict=True))
        best = np.empty((SUBSETS, *live.shape), bool)
        for n in range(len(live)):
            distinct, first = np.unique(subsets[:, n] & live[n], axis=0, return_index=True)
            best[:, n] = distinct[np.resize(np.argsort(-rates[first, n], kind="stable"), SUBSETS)]
        return best

    def starts(self) -> list[Array]:
        """Distinct covariances (user, subcarrier, tx_ant, tx_ant), the most promising first."""
        live = self.weights > 0
        subsets = {subset.tobytes(): subset for subset in (*self.best_subsets(), live) if subset.any()}
        matched = np.sqrt(self.powers(live))[..., None] * self.directions
        beams = np.array([*map(self.zero_forcing, subsets.values()), matched])
        v = beams.reshape(*beams.shape[:2], self.users, -1, beams.shape[-1]).transpose(0, 2, 1, 4, 3)
        return list(np.ascontiguousarray(hermitian_part(v @ adjoint(v))))


def _unit(vectors: Array) -> Array:
    """Each vector along the last axis at length 1, or else 0."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)
