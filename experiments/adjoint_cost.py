"""The gradient of a loss by the weights of a neural conductivity law, in solves and in memory."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from _common import describe_machine, timed

import shellflash_jax as sf

TIMES = np.linspace(0, 0.1, 501)


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, kelvin: jax.Array) -> jax.Array:
        return jnp.exp(jnp.vectorize(self.layers)((kelvin - 300) / 100))


def loss(law: Network, solver: sf.FiniteVolume) -> jax.Array:
    laws = sf.Nonlinearity(300, conductivity=law)
    model = sf.FlashModel(sf.Slab(2e-3), sf.RectangularPulse(2e-3), 9e-5, 50.0, 0.1, nonlinear=laws)
    return jnp.mean(sf.simulate(model, TIMES, solver=solver) ** 2)


describe_machine()
for solver in (sf.FiniteVolume(51, 1e-7), sf.FiniteVolume()):
    for width in (16, 48):
        law = Network(eqx.nn.MLP("scalar", "scalar", width, 2, jnp.tanh, key=jax.random.key(0)))
        weights = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(law, eqx.is_array)))
        calls = [eqx.filter_jit(call).lower(law, solver).compile() for call in (loss, eqx.filter_grad(loss))]
        solve, gradient = (
            timed(lambda call=call, law=law, solver=solver: call(law, solver), 3)[1] for call in calls
        )
        memory = calls[1].compiled.memory_analysis().temp_size_in_bytes
        print(
            f"{solver.num_nodes:4} nodes {weights:5} weights: a solve {1e3 * solve:6.0f} ms, "
            f"the gradient {gradient / solve:4.1f} solves and {memory / 1e6:4.0f} MB"
        )
