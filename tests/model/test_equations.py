"""The default model's log-density is that of docs/model.md, written here with dense matrices."""

from itertools import permutations

import numpy as np
import pytest
import xarray as xr
from scipy import linalg, optimize, special, stats

import pymc_iot as iot
from pymc_iot.backend.evaluation import evaluate

N = 8


def left_by_effects(x, weights, dummies):
    root = np.sqrt(weights)[:, None]
    effects = np.linalg.lstsq(dummies * root, x * root, rcond=1e-12)[0]
    return x - dummies @ effects, effects


class Page:
    """Counts of shape (strata, N, N), and covariates along a last axis. Vectors are of cells."""

    def __init__(self, flows, covariates, allowed, loosest):
        both = np.hstack([np.eye(N)[k] for k in np.nonzero(allowed)])
        self.x = np.zeros(covariates.shape)
        self.x[allowed] = left_by_effects(covariates[allowed], np.ones(len(both)), both)[0]
        self.unit = 2 / np.sqrt((self.x[allowed] ** 2).mean(axis=0))
        self.allowed, self.strata, self.loosest = allowed, len(flows), loosest
        self.t, self.i, self.j = t, i, j = np.nonzero(np.isfinite(flows) & allowed)
        self.rows, self.columns = (np.eye(self.strata * N)[t * N + k] for k in (i, j))
        self.y, self.slopes = flows[t, i, j], self.x[i, j] * self.unit
        self.regress()
        self.jackknife()
        self.learn_noise()

    def regress(self):
        dummies = np.hstack([self.rows, self.columns])
        design, y = np.hstack([-self.slopes, dummies]), self.y + 1e-4 * self.y[self.y > 0].min() / N
        found = np.linalg.lstsq(design, np.log(y + 1))[0]
        for _ in range(60):
            m = np.exp(design @ found)
            penalty = ((y - m) ** 2).sum() / m.sum() / 4 * (np.arange(len(found)) < 2)
            curvature = design.T @ (m[:, None] * design) + np.diag(penalty)
            found += np.linalg.lstsq(curvature, design.T @ (y - m) - penalty * found, rcond=1e-12)[
                0
            ]
        self.m, self.e, self.penalised = m, y - m, found[:2]
        self.z, effects = left_by_effects(self.slopes, m, dummies)
        self.A, self.B = effects.reshape(2, self.strata, N, 2)
        self.H = self.z.T @ (m[:, None] * self.z)
        self.estimate = self.penalised - np.linalg.solve(self.H, self.z.T @ self.e)

    def jackknife(self):
        m, z, e = self.m, self.z, self.e
        rest = []
        for own, other in ((self.rows, self.columns), (self.columns, self.rows)):
            each = m * (1 - m / (other @ (m @ other)))
            rest.append(own @ (each @ own) - each + m / 100)
        self.k = k = 1 + m / rest[0] + m / rest[1]
        scores = z * (e * np.where(self.i == self.j, np.sqrt(k), k))[:, None]
        pair = np.minimum(self.i, self.j) * N + np.maximum(self.i, self.j)
        moves = {}
        for g in np.unique(pair):
            own = pair == g
            leverage, axes = linalg.eigh(z[own].T @ ((k * m)[own, None] * z[own]), self.H)
            leverage = leverage.clip(max=0.9) * (leverage.sum() > 0.001)
            moves[g] = -axes @ (axes.T @ scores[own].sum(axis=0) / (1 - leverage))
        self.V = sum(np.outer(d, d) for d in moves.values())
        shift = np.array([z[c] @ moves[g] for c, g in enumerate(pair)]).clip(-2, 2)
        brackets = np.prod([(1 - e / x).clip(0.1, 10) for x in rest], axis=0)
        self.left_out = (m * brackets * np.exp(shift)).clip(1e-3)

    def alpha(self, m, phi):
        size = (m + 1) / (np.median(self.y[self.y > 0]) + 1)
        return 4 * np.exp(1.5 * phi[0]) * size ** (0.25 * phi[1])

    def cells(self, phi):
        alpha = self.alpha(self.left_out, phi)
        return stats.nbinom.logpmf(self.y, alpha, alpha / (alpha + self.left_out))

    def learn_noise(self):
        self.phi = optimize.minimize(lambda x: x @ x / 2 - self.cells(x).sum(), np.zeros(2)).x
        scores = optimize.approx_fprime(self.phi, self.cells)
        self.W = np.cov(scores.T, ddof=0) * len(scores)
        self.v = self.m * (1 + self.m / self.alpha(self.m, self.phi))
        errors = self.e * np.sqrt(self.k / self.v) * (moves := self.i != self.j)
        weights = self.m * moves
        cells = weights.sum() ** 2 / (weights**2).sum() / self.strata
        scale = (cells * np.average(errors**2, weights=weights) + 4) / (cells + 4)
        limit = 3 * np.sqrt((errors[moves] ** 2).mean())

        def both_ways(values):  # A row for each directed pair: its strata, then its reverse's.
            table = np.zeros((N, N, self.strata, *values.shape[1:]))
            table[self.i, self.j, self.t] = values
            reverse = table.swapaxes(0, 1).copy()
            reverse[range(N), range(N)] = 0
            return np.concatenate([table, reverse], axis=2).reshape(N * N, 2 * self.strata, -1)

        s, seen = (both_ways(x)[..., 0] for x in (errors.clip(-limit, limit), moves * 1.0))
        sizes, axes = np.linalg.eigh(P := s.T @ s / (seen.T @ seen))
        P = axes * sizes.clip(0) @ axes.T / np.diag(P).mean()
        orders = [np.r_[x, np.add(x, self.strata)] for x in permutations(range(self.strata))]
        share = len(P) / (
            len(P) + len(set(zip(self.i[moves], self.j[moves], strict=True))) - 2 * N + 1
        )
        P += share * (np.mean([P[np.ix_(x, x)] for x in orders], axis=0) - P)
        u = both_ways(self.z * np.sqrt(self.v)[:, None])
        once = np.triu(np.ones((N, N))).ravel()
        inverse = np.linalg.inv(self.H)
        floor = scale * inverse @ np.einsum("g,gsk,st,gtl->kl", once, u, P, u) @ inverse
        ratios, axes = linalg.eigh(self.V, floor)
        freedom = 1 + N * (N - 1) // 2 - N - np.ceil(2 / self.strata)
        widening = stats.t.ppf(0.95, freedom) / stats.norm.ppf(0.95)
        self.precision = axes / ratios.clip(1) @ axes.T / widening**2

    def log_likelihood(self, beta, phi, gamma, a, b, spread):
        theta, t, i, j = beta / self.unit, self.t, self.i, self.j
        gap, move, delta = theta - self.estimate, phi - self.phi, theta - self.penalised
        total = self.cells(self.phi).sum() + self.phi @ move - move @ self.W @ move / 2
        total -= gap @ self.precision @ gap / 2

        moved = a - self.A @ delta, b - self.B @ delta
        for new, old in zip(moved, (a, b), strict=True):
            total += ((old**2).sum() - N * new.var(axis=1).sum()) / (2 * spread**2)
        table = np.exp(gamma[t] + moved[0][t, i] + moved[1][t, j] - self.slopes @ self.penalised)

        def share_and_precision(cells):
            T = self.m @ cells
            kappa = np.maximum(T**2 / (self.v @ cells), self.loosest**-2).clip(max=T)
            return (table @ cells) * ((self.m * np.exp(-self.z @ delta)) @ cells) / T**2, kappa

        (rho, by_row), (sigma, by_column) = map(share_and_precision, (self.rows, self.columns))
        S = (self.m @ self.columns).reshape(-1, N)
        sigma = sigma / np.repeat((S * sigma.reshape(-1, N)).sum(axis=1) / S.sum(axis=1), N)
        total += by_row @ (np.log(rho) - rho + 1) + (2 + (2 * N - 1) * self.strata) / 2
        if self.allowed.all():
            moves = (x * (i != j)[:, None] for x in (self.rows, self.columns))
            (out, first), (back, second) = map(share_and_precision, moves)
            return total - (np.log(out / back) ** 2 / (1 / first + 1 / second)).sum() / 2
        return total + by_column @ (np.log(sigma) - sigma + 1)


def made_up(strata, gaps, stayers):
    rng = np.random.default_rng(strata + gaps)
    sites = rng.random((N, 2))
    x = np.stack([np.linalg.norm(sites[:, None] - sites, axis=-1), rng.normal(size=(N, N))], -1)
    logs = rng.normal(2.5, 0.5, (strata, N, 1)) + rng.normal(2.5, 0.5, N) - x @ [2, 0.3]
    flows = rng.poisson(np.exp(logs + rng.normal(0, 0.3, (N, N))) * rng.gamma(20, 0.05, logs.shape))
    flows = flows.astype(float)
    flows[0, range(gaps), range(1, gaps + 1)] = np.nan
    return flows, x, ~np.eye(N, dtype=bool) | stayers


@pytest.mark.parametrize(
    ("strata", "gaps", "stayers", "noise", "loosest"),
    [
        (1, 0, False, None, 0.4),
        (1, 3, False, iot.QuasiPoisson(), 0.4),
        (3, 2, False, None, 0.4),
        (2, 0, True, iot.QuasiPoisson(), 0.03),
    ],
    ids=["plain", "gaps", "panel", "stayers"],
)
def test_logp_is_that_of_the_page(strata, gaps, stayers, noise, loosest):
    flows, x, allowed = made_up(strata, gaps, stayers)
    page = Page(flows, x, allowed, loosest)
    model = iot.build_model(
        xr.DataArray(flows, dims=("year", "origin", "destination")),
        iot.LinearCost({"distance": x[..., 0], "other": x[..., 1]}),
        noise=noise,
        diagonal="include" if stayers else "exclude",
    )
    counted = np.nan_to_num(flows) * allowed
    spread = max(2, *(2.5 * np.log(counted.sum((0, k))).std() for k in (1, 2)))
    guess = counted.sum((1, 2)) / (np.isfinite(flows) & allowed).sum((1, 2)) * allowed.sum()
    logp, rng = model.logp(jacobian=False), np.random.default_rng(0)
    for _ in range(3):  # About as far from the mode as the posterior goes.
        beta = page.unit * rng.multivariate_normal(page.estimate, np.linalg.inv(page.precision))
        phi = rng.multivariate_normal(page.phi, np.linalg.inv(page.W))
        logs = np.log(page.m) + page.x[page.i, page.j] @ beta
        effects = left_by_effects(logs[:, None], page.m, np.hstack([page.rows, page.columns]))[1]
        a, b = effects.reshape(2, strata, N) + rng.normal(0, 0.03, (2, strata, N))
        gamma, a, b = a.mean(1) + b.mean(1), *(x - x.mean(1, keepdims=True) for x in (a, b))

        table = a[:, :, None] + b[:, None] - page.x @ beta
        log_total = gamma + special.logsumexp(table[:, allowed], axis=1)
        priors = stats.norm.logpdf(log_total, np.log(guess), 1.5).sum()
        priors += stats.norm.logpdf(2 * beta / page.unit, 0, 2).sum()
        alpha, slope = 4 * np.exp(1.5 * phi[0]), 0.25 * phi[1]
        priors += stats.lognorm.logpdf(alpha, 1.5, scale=4) + stats.norm.logpdf(slope, 0, 0.25)
        priors -= ((a**2).sum() + (b**2).sum()) / (2 * spread**2)
        priors -= 2 * strata * (N - 1) * np.log(spread * np.sqrt(2 * np.pi))

        values = {"beta_scaled": 2 * beta / page.unit, "alpha": alpha, "noise_slope": slope}
        values |= {"intercept": gamma, "origin_effect": a, "destination_effect": b}
        point = {}
        for name, value in values.items():
            transform, value = model.rvs_to_transforms[model[name]], np.asarray(value)
            forward = transform.forward(model[name]) if transform else model[name]
            point[model.rvs_to_values[model[name]]] = evaluate([forward], {model[name]: value})[0]
        expected = priors + page.log_likelihood(beta, phi, gamma, a, b, spread)
        # Both searches stop within 0.002 standard errors of their peaks.
        assert evaluate([logp], point)[0] == pytest.approx(expected, abs=0.02)


def test_products_with_a_known_cost_give_the_same_totals(counts, prior_point, monkeypatch):
    flows, found = counts("ABCDEFG", year=[2001, 2002, 2003]), []
    for fewest in (1, 10**9):
        monkeypatch.setattr("pymc_iot.model.table.FEWEST_FOR_PRODUCTS", fewest)
        model = iot.build_model(flows, iot.PairEffects(), drift="year")
        point = prior_point(model, np.random.default_rng(0))
        found += evaluate([model.logp()], {x: point[x.name] for x in model.value_vars})
    assert found[0] == pytest.approx(found[1], rel=1e-9)
