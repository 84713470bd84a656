"""The papers' applications other than transport, as problems for the general methods."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import softmax, xlogy

from dot.arrays import HostArray
from dot.arrays.functions import log
from dot.solvers.first_order.constrained import Linear
from dot.solvers.first_order.problem import Evaluation, Problem


class RelativeEntropy:
    """The sum of x ln(x / prior) over x >= 0 with sum `total`."""

    norm = 1

    def __init__(self, prior: HostArray, total: float = 1.0) -> None:
        self._prior = prior
        self._total = total
        self.modulus = 1 / total

    def value(self, x: HostArray) -> float:
        return float(np.sum(xlogy(x, x) - xlogy(x, self._prior)))

    def argmin(self, slope: HostArray) -> HostArray:
        return self._total * softmax(log(self._prior) - slope)


class ElasticNet:
    """``l1 |w|_1 + l2 |w|**2 / 2 + |r|**2 / 2`` for x = (w, r): coefficients, then residuals."""

    norm = 2

    def __init__(self, features: int, l1: float, l2: float) -> None:
        self._features = features
        self._l1 = l1
        self._l2 = l2
        self.modulus = min(l2, 1.0)

    def value(self, x: HostArray) -> float:
        w, residuals = np.split(x, [self._features])
        return float(self._l1 * np.abs(w).sum() + (self._l2 * w @ w + residuals @ residuals) / 2)

    def argmin(self, slope: HostArray) -> HostArray:
        pull, residuals = np.split(-slope, [self._features])
        return np.concatenate([np.sign(pull) * np.maximum(np.abs(pull) - self._l1, 0) / self._l2, residuals])


class BlockLeastSquares(Problem):
    """``|A x - b|**2 / 2``, in blocks of neighbouring columns."""

    def __init__(self, system: Linear, block_size: int) -> None:
        self._system = system
        columns = system.matrix.shape[1]
        self.blocks = [slice(start, min(start + block_size, columns)) for start in range(0, columns, block_size)]
        self._inverses = []
        for block in self.blocks:
            part = system.matrix @ np.eye(columns, block.stop - block.start, -block.start)
            self._inverses.append(np.linalg.pinv(np.asarray(part.T @ part), hermitian=True))

    def evaluate(self, point: HostArray) -> Evaluation:
        residuals = self._system.times(point) - self._system.target
        return Evaluation(value=float(residuals @ residuals) / 2, gradient=self._system.transposed(residuals))

    def block_step(self, point: HostArray, evaluation: Evaluation, block: int) -> tuple[HostArray, float]:
        gradient = evaluation.gradient[self.blocks[block]]
        moved = point.copy()
        step = self._inverses[block] @ gradient
        moved[self.blocks[block]] -= step
        return moved, float(gradient @ step) / 2


class ImplicitFeedback(Problem):
    """The loss of Hu, Koren and Volinsky (2008). A point holds the users' factors above the items'.

    It is the sum over all users u and items i of ``(1 + confidence * r) * ([r > 0] - x_u . y_i)**2``,
    plus `penalty` times the squares of all factors.
    """

    def __init__(self, ratings: Any, confidence: float, penalty: float) -> None:
        extra = sparse.csr_array(ratings, dtype=np.float64) * confidence
        extra.eliminate_zeros()
        self._extra = (extra, sparse.csr_array(extra.T))
        self._penalty = penalty
        self.blocks = [slice(0, extra.shape[0]), slice(extra.shape[0], None)]

    def evaluate(self, point: HostArray) -> Evaluation:
        users, items = (point[block] for block in self.blocks)
        seen = self._extra[0].tocoo()
        scores = np.einsum("ij,ij->i", users[seen.row], items[seen.col])
        weights = 1 + seen.data
        user_gram = users.T @ users
        item_gram = items.T @ items
        # Count every pair as unseen through the Gram matrices, then correct those that were seen.
        value = np.sum(user_gram * item_gram) + np.sum(weights * (1 - scores) ** 2 - scores**2)
        pull = sparse.csr_array((weights * (scores - 1) - scores, (seen.row, seen.col)), seen.shape)
        gradient = np.concatenate([users @ item_gram + pull @ items, items @ user_gram + pull.T @ users])
        return Evaluation(
            value=float(value + self._penalty * np.sum(point**2)), gradient=2 * (gradient + self._penalty * point)
        )

    def block_minimum(self, point: HostArray, block: int) -> HostArray:
        extra = self._extra[block]
        fixed = point[self.blocks[1 - block]]
        shared = fixed.T @ fixed + self._penalty * np.eye(point.shape[1])
        best = np.empty_like(point[self.blocks[block]])
        for row in range(len(best)):
            own = slice(*extra.indptr[row : row + 2])
            seen = fixed[extra.indices[own]]
            weights = extra.data[own]
            best[row] = np.linalg.solve(shared + (seen.T * weights) @ seen, (1 + weights) @ seen)
        return best


class ElectoralModel:
    """Voters choose parties and parties choose positions. A point is (votes, positions), flattened.

    The objective is the voters' mean of ``sum of votes * (distance**2 / 2 + indecision * ln(votes))``,
    plus ``loyalty / 2`` times the squared distance of the positions from the first ones. The model
    linearises the distance term, which is not convex, and keeps the other two whole.
    """

    def __init__(self, voters: HostArray, first: HostArray, indecision: float, loyalty: float) -> None:
        self._voters = voters
        self._first = first
        self._indecision = indecision
        self._loyalty = loyalty

    def split(self, point: HostArray) -> tuple[HostArray, HostArray]:
        votes, positions = np.split(point, [-self._first.size])
        return votes.reshape(len(self._voters), -1), positions.reshape(self._first.shape)

    def start(self) -> HostArray:
        votes = softmax(-self._distances(self._first) / self._indecision, axis=1)
        return np.concatenate([votes.ravel(), self._first.ravel()])

    def _distances(self, positions: HostArray) -> HostArray:
        return np.stack([np.sum((self._voters - place) ** 2, axis=1) / 2 for place in positions], axis=1)

    def _pull(self, votes: HostArray, positions: HostArray) -> HostArray:
        return (votes.sum(axis=0)[:, None] * positions - votes.T @ self._voters) / len(votes)

    def _penalties(self, votes: HostArray, positions: HostArray) -> float:
        drift = np.sum((positions - self._first) ** 2)
        return float(self._indecision * xlogy(votes, votes).sum() / len(votes) + self._loyalty * drift / 2)

    def value(self, point: HostArray) -> float:
        votes, positions = self.split(point)
        return float(np.vdot(votes, self._distances(positions))) / len(votes) + self._penalties(votes, positions)

    def change(self, point: HostArray, centre: HostArray) -> float:
        votes, positions = self.split(point)
        old = self.split(centre)
        linear = np.vdot(votes - old[0], self._distances(old[1])) / len(votes)
        linear += np.vdot(self._pull(*old), positions - old[1])
        return float(linear) + self._penalties(votes, positions) - self._penalties(*old)

    def divergence(self, point: HostArray, centre: HostArray) -> float:
        votes, positions = self.split(point)
        old = self.split(centre)
        spread = np.sum(xlogy(votes, votes) - xlogy(votes, np.maximum(old[0], 1e-300))) / len(votes)
        return float(self._indecision * spread + np.sum((positions - old[1]) ** 2) / 2)

    def step(self, centre: HostArray, lipschitz: float) -> HostArray:
        votes, positions = self.split(centre)
        level = lipschitz * np.log(np.maximum(votes, 1e-300)) - self._distances(positions) / self._indecision
        moved = lipschitz * positions + self._loyalty * self._first - self._pull(votes, positions)
        chosen = softmax(level / (lipschitz + 1), axis=1)
        return np.concatenate([chosen.ravel(), moved.ravel() / (lipschitz + self._loyalty)])
