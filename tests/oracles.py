"""Slow, plain computations that share no code with the planners."""

import itertools
from types import SimpleNamespace

import cvxpy as cp
import numpy as np


def occupancies(mdp, policies):
    """Flat occupancies (N, S·A) of the policies (N, S, A), by dense algebra."""
    transitions = mdp.transitions.toarray().reshape(*mdp.shape, -1)
    systems = np.eye(mdp.n_states) - mdp.discount * np.einsum("nsa,sat->nts", policies, transitions)
    visits = np.linalg.solve(systems, (1 - mdp.discount) * mdp.initial[:, None])
    return (np.maximum(visits, 0) * policies).reshape(len(policies), -1)


def policy_grid(mdp, n_steps):
    rows = []
    for available in mdp.available:
        counts = itertools.product(*(range(n_steps + 1 if on else 1) for on in available))
        rows.append([np.array(row) / n_steps for row in counts if sum(row) == n_steps])
    return np.array(list(itertools.product(*rows)))


def brute_force(mdp, guarantees, n_steps=8, n_rounds=12):
    """The best promise on a policy grid, refined by random search around the leaders."""
    rng = np.random.default_rng(0)
    policies = policy_grid(mdp, n_steps)
    for round_ in range(n_rounds + 1):
        values = guarantees(occupancies(mdp, policies))
        leaders = policies[np.argsort(values)[-4:]]
        noise = rng.normal(0, 0.6**round_ / n_steps, (30, *leaders.shape))
        nearby = (np.maximum(leaders + noise, 0) * mdp.available).reshape(-1, *mdp.shape)
        nearby = nearby[nearby.sum(axis=2).min(axis=1) > 0]
        policies = np.concatenate([leaders, nearby / nearby.sum(axis=2, keepdims=True)])
    return values.max()


def wasserstein_guarantees(rho, samples, radius, epsilon, support="full", reach=1):
    """From the definition: bisect on y until moving a mass of ε below it costs the radius."""
    returns, mass = rho @ samples.T, round(epsilon * len(samples), 9)
    if radius == 0:
        return np.sort(returns)[:, int(mass)]
    weights = np.clip(mass - np.arange(len(samples)), 0, 1)
    low, high = returns.min(axis=1) - reach * radius / epsilon - 1, returns.max(axis=1)
    if support == "nonnegative":
        low, distances_to = np.zeros(len(rho)), _orthant_distances(rho, samples)
    for _ in range(36):
        level = (low + high) / 2
        if support == "full":
            distances = (
                np.maximum(returns - level[:, None], 0) / np.linalg.norm(rho, axis=1)[:, None]
            )
        else:
            distances = distances_to(level)
        holds = np.sort(distances) @ weights >= radius * len(samples)
        low, high = np.where(holds, level, low), np.where(holds, high, level)
    return low


def _orthant_distances(rho, samples):
    """Along max(ξ − λρ, 0) the return is the largest of the lines for each set of last entries."""
    rho = np.broadcast_to(rho[:, None], (len(rho), *samples.shape))
    order = np.argsort(-np.divide(samples, rho, out=np.zeros(rho.shape), where=rho > 1e-14))
    heights = np.cumsum(np.take_along_axis(rho * samples, order, axis=2), axis=2)
    rates = np.cumsum(np.take_along_axis(rho**2, order, axis=2), axis=2) + 1e-100

    def distances(level):
        steps = np.maximum((heights - level[:, None, None]) / rates, 0).max(axis=2, keepdims=True)
        return np.linalg.norm(np.minimum(samples, steps * rho), axis=2)

    return distances


def two_point_guarantee(mean, covariance, epsilon, mean_bound, scale, centered, nonnegative):
    """ρ -> the least ρᵀa over two-point distributions, straight from the set's definition."""
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    bad, good = (cp.Variable(len(mean), nonneg=nonnegative) for _ in range(2))
    true_mean = epsilon * bad + (1 - epsilon) * good
    centre = true_mean if centered else mean
    deviations = [
        np.sqrt(p) * whiten @ (x - centre) for p, x in ((epsilon, bad), (1 - epsilon, good))
    ]
    constraints = [cp.sigma_max(cp.vstack(deviations)) <= np.sqrt(scale)]
    drift = whiten @ (true_mean - mean)
    constraints.append(cp.norm(drift) <= np.sqrt(mean_bound) if mean_bound else drift == 0)
    rho = cp.Parameter(len(mean))
    program = cp.Problem(cp.Minimize(rho @ bad), constraints)

    def guarantee(occupancy):
        rho.value = np.ravel(occupancy)
        return program.solve(solver=cp.CLARABEL)

    return guarantee


#: Each divergence's φ.
PHI = {
    "kl": lambda t: t * np.log(t) - t + 1,
    "variation": lambda t: abs(t - 1),
    "chi2": lambda t: (t - 1) ** 2,
    "hellinger": lambda t: (np.sqrt(t) - 1) ** 2,
}


def occupancy_variable(mdp):
    """A cvxpy expression for the flat occupancy under any criterion, and its flow constraints."""
    transitions, closed = mdp.transitions.toarray(), ~mdp.available.ravel()
    leaving = np.repeat(np.eye(mdp.n_states), mdp.n_actions, axis=0)
    if mdp.horizon is not None:
        steps = cp.Variable((mdp.horizon, mdp.n_pairs), nonneg=True)
        flows = [steps[0] @ leaving == mdp.initial, cp.sum(steps, axis=0) @ closed == 0]
        if mdp.horizon > 1:
            flows.append(steps[1:] @ leaving == steps[:-1] @ transitions)
        weights = mdp.discount ** np.arange(mdp.horizon)
        return weights / (weights.sum() if mdp.normalize else 1) @ steps, flows
    visits = cp.Variable(mdp.n_pairs, nonneg=True)
    balance = visits @ (leaving - mdp.discount * transitions) - mdp.initial
    if mdp.discount == 1:  # The last state is the end.
        closed[-mdp.n_actions :] = True
        balance = balance[:-1]
    scale = 1 - mdp.discount if mdp.normalize else 1
    return scale * visits, [balance == 0, visits @ closed == 0]


class WassersteinPiece:
    """A ball's promise, on the condition that exactly the samples ``failing`` may be under it."""

    def __init__(self, ball, failing):
        self.ball, self.failing = ball, list(failing)

    def expression(self, psi, epsilon):
        samples, radius = self.ball.samples, self.ball.radius
        others = np.delete(samples, self.failing, axis=0) @ psi
        if not radius:
            return cp.min(others)
        mass, edge = round(epsilon * len(samples), 9) - len(self.failing), cp.Variable()
        lowest = mass * edge - cp.sum(cp.pos(edge - others))
        return (lowest - radius * len(samples) * cp.norm(psi)) / mass


def wasserstein_pieces(ball, epsilon):
    """Every choice of the samples that may fail. The promise is the best of them."""
    size, mass = len(ball.samples), round(epsilon * len(ball.samples), 9)
    counts = range(int(np.ceil(mass))) if ball.radius else [int(mass)]
    choices = (itertools.combinations(range(size), count) for count in counts)
    return [WassersteinPiece(ball, failing) for failing in itertools.chain(*choices)]


def guarantee_expression(ambiguity, psi, epsilon):
    """The promise of any concave set, as a cvxpy expression."""
    if isinstance(ambiguity, WassersteinPiece):
        return ambiguity.expression(psi, epsilon)
    if hasattr(ambiguity, "rows"):
        return cp.min(ambiguity.rows @ psi)
    if hasattr(ambiguity, "samples"):
        edge, samples = cp.Variable(), ambiguity.samples
        return edge - cp.sum(cp.pos(edge - samples @ psi)) / (epsilon * len(samples))
    eigenvalues, axes = np.linalg.eigh(ambiguity.covariance.toarray())
    root = axes * np.sqrt(np.maximum(eigenvalues, 0))
    if getattr(ambiguity, "support", "full") == "nonnegative":
        # BoundedCovariance, with a multiplier for each entry of the bad and of the good point.
        bad, good = (cp.Variable(len(root), nonneg=True) for _ in range(2))
        odds = np.sqrt((1 - epsilon) / epsilon)
        spread = cp.norm(root.T @ (odds * (psi - bad) + good / odds))
        return ambiguity.mean @ (psi - bad - good) - np.sqrt(ambiguity.scale) * spread
    return ambiguity.mean @ psi - ambiguity.kappa(epsilon) * cp.norm(root.T @ psi)


def whole_program(mdp, ambiguity, epsilon=0.1, constraints=()):
    """The best promise by one program in Clarabel, or minus infinity if none is feasible."""
    occupancy, rows = occupancy_variable(mdp)

    def level(ambiguity, epsilon, features, known, sign):
        psi = occupancy if features is None else features.T @ occupancy
        certain = 0 if known is None else known @ occupancy
        return guarantee_expression(ambiguity, sign * psi, epsilon) + sign * certain

    for each in constraints:
        sign, limit = (1, each.at_least) if each.at_most is None else (-1, each.at_most)
        own = level(each.ambiguity, each.epsilon, each.features, each.known_rewards, sign)
        rows.append(own >= sign * limit)
    objective = level(ambiguity, epsilon, mdp.features, mdp.known_rewards, 1)
    return cp.Problem(cp.Maximize(objective), rows).solve(cp.CLARABEL)


def enumerated_program(mdp, ambiguity, epsilon, constraints):
    """The same where sets may be Wasserstein balls with full support, by trying all pieces."""

    def pieces(own, epsilon):
        return wasserstein_pieces(own, epsilon) if type(own).__name__ == "Wasserstein" else [own]

    options = [
        [
            SimpleNamespace(**vars(each) | {"ambiguity": x})
            for x in pieces(each.ambiguity, each.epsilon)
        ]
        for each in constraints
    ]
    choices = itertools.product(pieces(ambiguity, epsilon), *options)
    return max(whole_program(mdp, own, epsilon, others) for own, *others in choices)


def occupancies_by_step(mdp, policies):
    """Flat undiscounted occupancies (N, S·A) of the policies (N, T, S, A), by dense algebra."""
    transitions = mdp.transitions.toarray()
    states, total = np.tile(mdp.initial, (len(policies), 1)), 0
    for step in range(mdp.horizon):
        pairs = (states[..., None] * policies[:, step]).reshape(len(policies), -1)
        states, total = pairs @ transitions, total + pairs
    return total
