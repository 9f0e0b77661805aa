"""The paper's equations, written out again with no code of the library's, to replay plan files.

The three kinds of infectious people recover alike, so they are one here, of whom 1.32% go on to
critical care. The states are S, E, I, H_C and C; each may be an array with one entry a draw.
"""

import json

import numpy as np
from scipy.integrate import solve_ivp

PAPER = {"R0": 2.25, "seasonality": 0.85, "lockdown_factor": 0.3, "capacity": 9.5e-5}
PAPER |= {"efficacy": 1.0, "gamma": 1 / 5, "nu": 1 / 4.6}
WIDTHS = {"R0": 0.5, "seasonality": 0.3, "lockdown_factor": 0.6}
OUTBREAK = np.array([1 - 10 / 47e6, 10 / 47e6, 0, 0, 0])


def files(folder, name):
    """A study's report, and its plan as a table with named columns."""
    plan = np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True, ndmin=1)
    return json.loads((folder / f"{name}.json").read_text("utf-8")), plan


def total(plan, control="distancing"):
    return (plan["end"] - plan["start"]) @ plan[control]


def stretches(plan):
    """The start, end, distancing and vaccination of each row."""
    doses = plan["vaccination"] if "vaccination" in plan.dtype.names else np.zeros(len(plan))
    return zip(plan["start"], plan["end"], plan["distancing"], doses, strict=True)


def infections(t, x, s, p):
    season = np.cos(2 * np.pi * (t - 26.6) / 364)
    beta = p["gamma"] * p["R0"] * (1 + p["seasonality"] + (1 - p["seasonality"]) * season) / 2
    return (1 - (1 - p["lockdown_factor"]) * s) * beta * x[0] * x[2]


def slope(t, x, s, v, p):
    S, E, infectious, H_C, C = x
    new, onset, ending = infections(t, x, s, p), p["nu"] * E, p["gamma"] * infectious
    hospital = [0.0132 * ending - H_C / 6, H_C / 6 - C / 10]
    return np.array([-new - p["efficacy"] * v * S, new - onset, onset - ending, *hospital])


def by_scipy(x, start, end, s, v, p):
    """The states from `start` to `end`, several a day, with time as the last axis."""

    def flat(t, y):
        return slope(t, y.reshape(x.shape), s, v, p).ravel()

    # A count of many draws needs their peaks only to about 1e-4.
    a_day, method, rtol = (10, "DOP853", 1e-8) if x.ndim == 1 else (3, "RK45", 1e-6)
    times = np.linspace(start, end, int(np.ceil(a_day * (end - start))) + 1)
    solved = solve_ivp(flat, (start, end), x.ravel(), method, times, rtol=rtol, atol=1e-18)
    return solved.y.reshape(*x.shape, -1)


def by_euler(x, start, end, s, v, p):
    """The same on the paper's steps of one day."""
    states = [x]
    for day in range(int(start), int(end)):
        states.append(states[-1] + slope(day, states[-1], s, v, p))
    return np.stack(states, axis=-1)


def day_60(method, p):
    return method(OUTBREAK, 30, 60, 0, 0, p)[:, -1]


def course(plan, method, p=PAPER):
    """S, and the load on critical care, from day 60 on."""
    parts = [day_60(method, p)[:, None]]
    for stretch in stretches(plan):
        parts.append(method(parts[-1][:, -1], *stretch, p)[:, 1:])
    states = np.hstack(parts)
    return states[0], states[4] / p["capacity"]


def risk_in_box(plan, size, method, p=PAPER, draws=10_000):
    """The share of draws from the paper's box of this size in which critical care overflows."""
    rng = np.random.default_rng(2718)
    drawn = p | {k: p[k] + size * w * rng.uniform(-0.5, 0.5, draws) for k, w in WIDTHS.items()}
    x, peak = np.outer(day_60(method, p), np.ones(draws)), 0
    for stretch in stretches(plan):
        states = method(x, *stretch, drawn)
        x, peak = states[..., -1], np.maximum(peak, states[4].max(axis=1))
    return np.mean(peak > p["capacity"])


def risk_in_noise(plan, eta, method, p=PAPER, draws=10_000):
    """The same where infections come at f (dt + eta dW), in Ito's sense.

    `by_euler` stands for the paper's steps. Otherwise they are a tenth of a day, and the drift
    takes the midpoint rule, since Euler's error would be 5% even there.
    """
    rng, h = np.random.default_rng(2718), 1.0 if method is by_euler else 0.1
    x, peak = np.outer(day_60(method, p), np.ones(draws)), 0
    for start, end, s, v in stretches(plan):
        for t in start + h * np.arange(round((end - start) / h)):
            kick = infections(t, x, s, p) * rng.normal(0, eta * np.sqrt(h), draws)
            drift = slope(t, x, s, v, p)
            if method is not by_euler:
                drift = slope(t + h / 2, x + h / 2 * drift, s, v, p)
            x = x + h * drift
            x[:2] += [-kick, kick]
            peak = np.maximum(peak, x[4])
    return np.mean(peak > p["capacity"])
