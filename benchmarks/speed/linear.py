"""A dense 10-state linear model, and a particle filter, beside dynamax and cuthbert. All in float64."""

from typing import Any

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from cuthbert.gaussian import kalman
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import adaptive, systematic
from dynamax import linear_gaussian_ssm as dynamax

import bayesecg
from benchmarks.speed.sameni import nanoseconds

STATES, STEPS, PARTICLES, PARTICLE_STEPS = 10, 50_000, 1000, 5000
DRIFT, NOISE = 0.1, 0.5


class Linear(bayesecg.Model):
    def initial(self, params: Any) -> Any:
        return {"x": numpyro.sample("start", dist.Normal(jnp.zeros(len(params["A"])), 1.0))}

    def transition(self, params: Any, state: Any, inputs: Any) -> Any:
        return {"x": numpyro.sample("step", dist.Normal(params["A"] @ state["x"], DRIFT))}

    def observe(self, params: Any, state: Any, inputs: Any) -> None:
        numpyro.sample("y", dist.Normal(params["H"] @ state["x"], NOISE))


def dynamax_model(params: Any) -> Any:
    zero, eye = jnp.zeros(STATES), jnp.eye(STATES)
    return dynamax.ParamsLGSSM(
        dynamax.ParamsLGSSMInitial(zero, eye),
        dynamax.ParamsLGSSMDynamics(params["A"], zero, jnp.zeros((STATES, 0)), DRIFT**2 * eye),
        dynamax.ParamsLGSSMEmissions(params["H"], jnp.zeros(1), jnp.zeros((1, 0)), NOISE**2 * jnp.eye(1)),
    )


def cuthbert_kalman(params: Any, y: jax.Array) -> Any:
    zero, eye = jnp.zeros(STATES), jnp.eye(STATES)
    built = kalman.build_filter(
        zero,
        eye,
        lambda _: (params["A"], zero, DRIFT * eye),
        lambda datum: (params["H"], jnp.zeros(1), NOISE * jnp.eye(1), datum),
    )
    states = cuthbert.filter(built, y, built.init_prepare())
    return states.mean, states.chol_cov


def cuthbert_particles(params: Any, y: jax.Array) -> Any:
    built = particle_filter.build_filter(
        lambda key: jax.random.normal(key, (1,)),
        lambda key, x, _: params["A"] @ x + DRIFT * jax.random.normal(key, (1,)),
        lambda _, x, datum: jax.scipy.stats.norm.logpdf(datum, params["H"] @ x, NOISE).sum(),
        PARTICLES,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )
    states = cuthbert.filter(built, y, built.init_prepare(key=jax.random.key(0)), key=jax.random.key(1))
    weights, x = jax.nn.softmax(states.log_weights), states.particles[..., 0]
    return (weights * x).sum(1), (weights * x**2).sum(1)


def measure() -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)  # cuthbert calls back from a thread that a scope does not reach
    rng, model = np.random.default_rng(0), Linear()
    params = {
        "A": 0.95 * np.linalg.qr(rng.normal(size=(STATES, STATES)))[0],
        "H": rng.normal(size=(1, STATES)),
    }
    one = {"A": np.array([[0.95]]), "H": np.ones((1, 1))}
    y = bayesecg.simulate(model, params, steps=STEPS)["y"].values
    few = bayesecg.simulate(model, one, steps=PARTICLE_STEPS)["y"].values
    cases = {
        "10 states, Kalman filter": (
            (lambda: bayesecg.filter(model, {"y": y}, params), params, y),
            {"dynamax": lambda p, y: dynamax.lgssm_filter(dynamax_model(p), y), "cuthbert": cuthbert_kalman},
        ),
        "10 states, smoother": (
            (lambda: bayesecg.smooth(model, {"y": y}, params), params, y),
            {"dynamax": lambda p, y: dynamax.lgssm_smoother(dynamax_model(p), y)},
        ),
        f"1 state, pf with {PARTICLES} particles": (
            (lambda: bayesecg.filter(model, {"y": few}, one, method="pf", particles=PARTICLES), one, few),
            {"cuthbert": cuthbert_particles},
        ),
    }
    figures = {}
    for label, ((work, values, data), peers) in cases.items():
        ours = figures[f"{label} (ns a step)"] = nanoseconds(work, len(data), 3)
        for name, peer in peers.items():
            run = jax.jit(peer)
            theirs = nanoseconds(lambda run=run, values=values, data=data: run(values, data), len(data), 2)
            figures[f"{label} (times as fast as {name})"] = theirs / ours
    return figures
