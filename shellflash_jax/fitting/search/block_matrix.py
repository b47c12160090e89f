"""The normal matrix of a joint fit, which is zero but for these blocks:

    ⎡ shared    border₁  border₂ ⎤
    ⎢ border₁ᵀ  own₁             ⎥
    ⎣ border₂ᵀ           own₂    ⎦

Each shot's own parameters are eliminated first, which leaves Schur's complement shared − Σ
border·own⁻¹·borderᵀ.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...runtime.arrays import Array, namespace
from .matrices import invert
from .quadratic import Vector

Blocks = Float[Array, "shots shared+own shared+own"]


class BlockMatrix(NamedTuple):
    """A vector holds the shared parameters, then each shot's own. All work is linear in the shots."""

    shared: Float[Array, "shared shared"]
    border: Float[Array, "shots shared own"]
    own: Float[Array, "shots own own"]

    @classmethod
    def of(cls, blocks: Blocks, of_priors: Float[Array, " shared"]) -> "BlockMatrix":
        count = len(of_priors)
        shared = blocks[:, :count, :count].sum(axis=0) + np.eye(count) * of_priors[None]
        return cls(shared, blocks[:, :count, count:], blocks[:, count:, count:])

    def split(self, vector: Vector) -> tuple[Float[Array, " shared"], Float[Array, "shots own"]]:
        return vector[: len(self.shared)], vector[len(self.shared) :].reshape(self.own.shape[:2])

    def times(self, vector: Vector) -> Vector:
        xp = namespace(self, vector)
        shared, own = self.split(vector)
        below = xp.einsum("kso,s->ko", self.border, shared) + xp.einsum("kpo,ko->kp", self.own, own)
        return xp.concatenate(
            [self.shared @ shared + xp.einsum("kso,ko->s", self.border, own), below.ravel()]
        )

    def eliminated(
        self, held: Bool[Array, " free"], damping: Array | float = 0.0
    ) -> tuple[Array, Array, Array]:
        """The inverses of Schur's complement and of the own blocks, and how the own follow the shared."""
        xp = namespace(self, held)
        held_shared, held_own = self.split(held)
        own_inverse = invert(self.own, held_own, damping)
        following = self.border @ own_inverse
        damped = self.shared * (1 + damping * np.eye(len(self.shared)))
        return (
            invert(damped - xp.einsum("kso,kto->st", following, self.border), held_shared),
            own_inverse,
            following,
        )

    @property
    def inverse_diagonal(self) -> Vector:
        shots, shared, own = self.border.shape
        nothing_held = np.zeros(shared + shots * own, bool)
        inverse, own_inverse, following = self.eliminated(nothing_held)
        return BlockCovariance(inverse, following, own_inverse, 0 * following).diagonal

    def solve(self, vector: Vector, held: Bool[Array, " free"], damping: Array | float = 0.0) -> Vector:
        xp = namespace(self, vector)
        shared, own = self.split(vector)
        inverse, own_inverse, following = self.eliminated(held, damping)
        shared = inverse @ (shared - xp.einsum("kso,ko->s", following, own))
        own = xp.einsum("kpo,ko->kp", own_inverse, own) - xp.einsum("kso,s->ko", following, shared)
        return xp.concatenate([shared, own.ravel()])


class BlockCovariance(NamedTuple):
    """Each shot's own error is a part of its own, less `following` times the shared error.

    `alone` is that part's covariance, and `crossed` its covariance with the shared error.
    """

    shared: Float[Array, "shared shared"]
    following: Float[Array, "shots shared own"]
    alone: Float[Array, "shots own own"]
    crossed: Float[Array, "shots shared own"]

    def scaled(self, shared: Float[Array, " shared"], own: Float[Array, "shots own"]) -> "BlockCovariance":
        across = own[:, None]
        down = shared[None, :, None]
        return BlockCovariance(
            self.shared * shared[None] * shared[:, None],
            self.following * across / down,
            self.alone * across * own[:, :, None],
            self.crossed * across * down,
        )

    @property
    def diagonal(self) -> Vector:
        xp = namespace(self)
        passed_on = (self.following * (self.shared @ self.following - 2 * self.crossed)).sum(axis=1)
        return xp.concatenate([self.shared.diagonal(), (self.alone.diagonal(0, 1, 2) + passed_on).ravel()])

    @property
    def dense(self) -> Float[Array, "free free"]:
        xp = namespace(self)
        shots, shared, own = self.following.shape
        following, crossed = (
            part.transpose(1, 0, 2).reshape(shared, shots * own) for part in (self.following, self.crossed)
        )
        alone = (np.eye(shots)[:, None, :, None] * self.alone[:, :, None]).reshape(shots * own, shots * own)
        border = crossed - self.shared @ following
        return xp.block(
            [[self.shared, border], [border.T, alone - following.T @ border - crossed.T @ following]]
        )
