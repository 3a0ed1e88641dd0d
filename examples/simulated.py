"""Simulated stand-ins for the examples' real tables. Each has the same columns, and about `rows` rows."""

import numpy as np
import pandas as pd

import torchgrf as grf


def draw(kernel, x, replicates=None):
    """Return a draw at `x` of a field that has mean zero and no noise."""
    field = grf.RandomField(kernel, mean="zero", noise=None)
    return grf.simulate(field, x, replicates=replicates, seed=0).numpy()


def jura(rows):
    """Return three metals in a square of 5 km. Their logarithms are correlated."""
    random = np.random.default_rng(0)
    x = random.uniform(0, 5, (rows, 2))
    covariance = [[0.45, 0.22, 0.20], [0.22, 0.25, 0.14], [0.20, 0.14, 0.15]]
    logs = draw(grf.Separable(grf.Matern(0.5, lengthscale=0.3), 3, output_covariance=covariance), x)
    metals = np.exp(logs + np.array([0.0, 2.9, 4.2]) + random.normal(0, [0.2, 0.15, 0.1], (rows, 3)))
    table = pd.DataFrame(np.column_stack([x, metals]), columns=["x", "y", "cd", "ni", "zn"])
    return table.assign(split=np.where(np.arange(rows) < 0.72 * rows, "train", "test"))


def ozone(rows):
    """Return daily values at stations in the US Midwest. They vary most near Chicago, and 3% are missing."""
    random = np.random.default_rng(0)
    stations = round(1.3 * rows**0.5)
    days = rows // stations
    lon = random.uniform(-93.5, -83, stations)
    lat = random.uniform(37, 44.5, stations)
    field = draw(grf.Matern(1.5, lengthscale=3.0, variance=1.0), np.column_stack([0.76 * lon, lat]), days)
    deviation = 12 + 12 * np.exp(-((lon + 87.6) ** 2 + (lat - 41.9) ** 2) / 8)
    values = 50 + deviation * field + random.normal(0, 5, field.shape)
    date, station = np.indices(values.shape).reshape(2, -1)
    table = pd.DataFrame({"date": date, "station": station, "lon": lon[station], "lat": lat[station]})
    return table.assign(ozone=values.ravel()).sample(frac=0.97, random_state=0)


def lidar(rows):
    """Return wind profiles of 40 heights. The wind varies most at middle heights, and the noise is largest on top."""
    random = np.random.default_rng(0)
    profile, level = np.divmod(np.arange(rows), 40)
    alt = 0.12 + 0.03 * level
    time = 14.8 + profile / 3000
    field = draw(grf.Matern(1.0, lengthscale=1.0, variance=1.0), np.column_stack([alt / 0.3, time / 0.01]))
    deviation = 0.6 + 0.6 * np.exp(-(((alt - 0.7) / 0.35) ** 2))
    velocity = deviation * field + random.normal(0, 0.05 + 0.1 * alt**2)
    return pd.DataFrame({"alt": alt, "time": time, "velocity": velocity})


def jason3(rows):
    """Return wind speeds along six days of a satellite's track. Storms are 800 km wide and last for 20 hours."""
    random = np.random.default_rng(0)
    time = np.sort(random.uniform(0, 6 * 86_400, rows))
    angle = 2 * np.pi * time / 6746  # One orbit takes 6,746 s.
    tilt = np.radians(66)
    lat = np.degrees(np.arcsin(np.sin(tilt) * np.sin(angle)))
    lon = (np.degrees(np.arctan2(np.cos(tilt) * np.sin(angle), np.cos(angle))) - 360 * time / 86_164) % 360
    kernel = grf.Matern(1.0, metric="sphere", lengthscale=[800.0, 20.0], variance=7.0)
    speed = 9 + draw(kernel, np.column_stack([lon, lat, time / 3600])) + random.normal(0, 0.3, rows)
    return pd.DataFrame({"windspeed": speed.clip(0), "lon": lon, "lat": lat, "time": time})


def sarcos(rows):
    """Return the positions, velocities, accelerations and torques of a toy arm whose seven joints swing."""
    random = np.random.default_rng(0)
    rates = random.uniform(1, 3, 7)
    phases = np.linspace(0, 60, rows)[:, None] * rates + random.uniform(0, 2 * np.pi, 7)
    position = np.sin(phases)
    velocity = rates * np.cos(phases)
    acceleration = -(rates**2) * position + random.normal(0, 1, (rows, 7))
    inertia = (1 + 0.5 * np.cos(2 * position)) * acceleration
    gravity = 4 * np.sin(position.cumsum(axis=1))
    friction = 2 * np.tanh(2 * velocity)
    links = np.triu(random.uniform(0.3, 1, (7, 7)))  # A joint carries all those beyond it.
    torque = (inertia + gravity) @ links.T + friction + random.normal(0, 0.2, (rows, 7))
    names = [f"{kind}{joint}" for kind in ("pos", "vel", "acc", "tau") for joint in range(1, 8)]
    return pd.DataFrame(np.column_stack([position, velocity, acceleration, torque]), columns=names)
