"""A learned model in classical tools: its vector field in solve_ivp, and its Jacobians in an LQR."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import solve_discrete_are

import don_gym
from don_gym.systems import PENDULUM

model = don_gym.load("pendulum")  # the state is (θ, θ̇), θ = 0 hangs, and the input is a torque

# Any ODE solver can integrate the learned field, under an input that is never held.
options = {"t_span": (0, 5), "y0": [1.0, 0.0], "t_eval": np.linspace(0, 5, 101), "rtol": 1e-8}
learned = solve_ivp(lambda t, x: model.vector_field(x, np.sin(t)), **options)
true = solve_ivp(lambda t, x: PENDULUM.field(x, [np.sin(t)]), **options)
print(f"solve_ivp over 5 s: the angle is off by at most {abs(learned.y - true.y)[0].max():.1e} rad")

# The Jacobians of one step are a discrete-time linear model, at any sampling period.
upright, dt = np.array([np.pi, 0.0]), 0.05
a, b = model.linearize(upright, 0.0, dt)
q, r = np.eye(2), np.eye(1)
cost = solve_discrete_are(a, b, q, r)
gain = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
print(f"LQR gain: {gain[0].round(3)}")

# The controller has seen only the model. It balances the true pendulum, within the torque's limits.
x = upright + np.array([0.3, 0.0])
for _ in range(100):
    x = PENDULUM.step(x, np.clip(-gain @ (x - upright), -2, 2), dt)
print(f"From 0.3 rad off, the true pendulum is {abs(x[0] - np.pi):.1e} rad from upright after 5 s")
