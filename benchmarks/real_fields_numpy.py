"""The experiment of real_fields.py, and its rivals in plain NumPy. Nothing here uses torchda."""

from dataclasses import dataclass
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr

FIELDS = {
    "A1B": ("A1B_north_america.nc", "air_temperature"),
    "E1": ("E1_north_america.nc", "air_temperature"),
    "ostia": ("ostia_monthly.nc", "surface_temperature"),
}
TRAINING_SHARE, MODES, MEMBERS = 0.75, 10, 24
STATIONS, NOISE = 25, 0.3  # As many again are withheld. The noise is in kelvin.
RADIUS, EARTH = 1500.0, 6371.0  # In kilometres.
HALF_WIDTH = 1.7386  # Of the taper, in radii: at one radius it has fallen to exp(−1/2).


@dataclass
class Experiment:
    """Arrays are (..., cells), over the cells that are not masked."""

    field: xr.DataArray  # (time, latitude, longitude), with the times 0, 1, ...
    valid: np.ndarray  # (latitude, longitude)
    training: np.ndarray
    truth: np.ndarray  # At the times after those.
    modes: np.ndarray
    propagator: np.ndarray  # (modes, modes)
    lon: np.ndarray
    lat: np.ndarray

    @classmethod
    def of(cls, name):
        """The emulator is a linear regression of each time's leading principal components on those before."""
        file, variable = FIELDS[name]
        with xr.open_dataset(Path(iris_sample_data.path) / file, decode_times=False) as dataset:
            field = dataset[variable].astype(float).reset_coords(drop=True).load()
        field = field.assign_coords(time=np.arange(len(field), dtype=float))
        valid = field.notnull().all("time").to_numpy()
        training, truth = np.split(field.to_numpy()[:, valid], [int(TRAINING_SHARE * len(field))])
        modes = np.linalg.svd(training - training.mean(0), full_matrices=False)[2][:MODES]
        components = (training - training.mean(0)) @ modes.T
        propagator = np.linalg.lstsq(components[:-1], components[1:], rcond=None)[0]
        lon, lat = (own[valid].astype(float) for own in np.meshgrid(field.longitude, field.latitude))
        return cls(field, valid, training, truth, modes, propagator, lon, lat)

    def emulate(self, states):
        mean = self.training.mean(0)
        return mean + (states - mean) @ self.modes.T @ self.propagator @ self.modes

    @property
    def residuals(self):
        """Their sample covariance is the model's noise."""
        return self.training[1:] - self.emulate(self.training[:-1])

    def stations(self, seed):
        """The cells and the measurements (times, stations) of the assimilated stations, and of the withheld ones."""
        rng = np.random.default_rng([seed, 0])
        cells = rng.choice(len(self.lon), 2 * STATIONS, replace=False)
        values = self.truth[:, cells] + NOISE * rng.standard_normal((len(self.truth), 2 * STATIONS))
        return list(zip(np.split(cells, 2), np.split(values, 2, axis=1), strict=True))

    def scores(self, means, spreads, seed):
        """The mean over time of the area-weighted RMS error, and the 90% intervals' coverage at withheld stations."""
        error = np.sqrt(np.average((means - self.truth) ** 2, 1, np.cos(np.radians(self.lat)))).mean()
        cells, values = self.stations(seed)[1]
        return error, np.mean(abs(values - means[:, cells]) <= 1.645 * np.hypot(spreads[:, cells], NOISE))


def root_of(samples):
    return (samples - samples.mean(0)) / np.sqrt(len(samples) - 1)


def taper(experiment, cells):
    """Gaspari and Cohn's, along great circles: (all cells, those cells)."""
    lon, lat = np.radians(experiment.lon), np.radians(experiment.lat)
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
    r = EARTH * np.arccos((points @ points[cells].T).clip(-1, 1)) / (HALF_WIDTH * RADIUS)
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r.clip(1))
    return np.where(r < 1, near, np.where(r < 2, far, 0.0))


def letkf(experiment, seed, draws=None):
    """Hunt, Kostelich and Szunyogh (2007), without inflation. Each member gets its own draw of the model's noise.

    `draws` (times, members, residuals) may give the standard normal numbers for that.
    """
    (cells, values), rng = experiment.stations(seed)[0], np.random.default_rng([seed, 1])
    members, noise = experiment.training[-MEMBERS:], root_of(experiment.residuals)
    precision = taper(experiment, cells) / NOISE**2
    draws = rng.standard_normal((len(values), MEMBERS, len(noise))) if draws is None else draws
    for measured, white in zip(values, draws, strict=True):
        members = experiment.emulate(members) + white @ noise
        mean = members.mean(0)
        anomalies = members - mean
        weighted = anomalies[:, cells] * precision[:, None]
        levels, vectors = np.linalg.eigh((MEMBERS - 1) * np.eye(MEMBERS) + weighted @ anomalies[:, cells].T)
        own = np.einsum("cmk,mc->ck", vectors, anomalies)
        pull = np.einsum("cmk,cm->ck", vectors, weighted @ (measured - mean[cells]))
        members = (
            mean
            + (own * pull / levels).sum(1)
            + np.einsum("cmk,ck->mc", vectors, own * np.sqrt((MEMBERS - 1) / levels))
        )
        yield members.mean(0), members.std(0, ddof=1)


def interpolated(mean, root, cells, measured):
    """Optimal interpolation with the covariance rootᵀ root. Gives the analysis and a root of its covariance."""
    levels, vectors = np.linalg.eigh(np.eye(len(root)) + root[:, cells] @ root[:, cells].T / NOISE**2)
    root = (vectors / np.sqrt(levels)).T @ root
    return mean + (measured - mean[cells]) @ root[:, cells].T / NOISE**2 @ root, root


def static(experiment, seed):
    """Each time alone, from the mean and the covariance of the training years."""
    cells, values = experiment.stations(seed)[0]
    for measured in values:
        mean, root = interpolated(experiment.training.mean(0), root_of(experiment.training), cells, measured)
        yield mean, np.linalg.norm(root, axis=0)


def static_cycled(experiment, seed):
    """From the emulator's forecast, with the covariance of its residuals."""
    (cells, values), mean = experiment.stations(seed)[0], experiment.training[-MEMBERS:].mean(0)
    noise = root_of(experiment.residuals)
    for measured in values:
        mean, root = interpolated(experiment.emulate(mean), noise, cells, measured)
        yield mean, np.linalg.norm(root, axis=0)


def kalman(experiment, seed):
    """The exact filter of the emulator and its noise, which ensembles approximate."""
    (cells, values), first = experiment.stations(seed)[0], experiment.training[-MEMBERS:]
    mean, root, noise = first.mean(0), root_of(first), root_of(experiment.residuals)
    for measured in values:
        moved = np.linalg.qr(root @ experiment.modes.T @ experiment.propagator, "r") @ experiment.modes
        mean, root = interpolated(experiment.emulate(mean), np.vstack([moved, noise]), cells, measured)
        yield mean, np.linalg.norm(root, axis=0)


RIVALS = {"NumPy LETKF": letkf, "static": static, "static, cycled": static_cycled, "Kalman": kalman}
