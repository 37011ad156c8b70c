from . import extend, filters, noise
from .api.likelihood import log_likelihood, log_likelihood_and_error
from .api.live import Assimilator, Estimate
from .api.optimize import optimize
from .api.optimum import Optimum
from .api.record import Interrupted, assimilate
from .api.train import train_filter
from .api.train_model import train_model
from .api.trained import TrainedModel
from .errors import AssimilationWarning, InputError, StorageError, TorchdaError
from .filters.neural.training import Training
from .io.optimum import Profile
from .io.petab.problem import PetabProblem, read_petab
from .io.prediction import Predictions
from .io.reading import read_observations
from .io.result import Result, load_result
from .models.covariance import Covariance
from .models.model import Model
from .models.priors import LogUniform, TruncatedNormal, karhunen_loeve
from .models.samples import Samples
from .observations.inputs import Input
from .observations.observations import Observations
from .observations.sensors import Sensor
from .run.realisations import collocation_points, simulate_realisations
from .run.twin import simulate
from .simulators import Simulator
from .solve.integrator import Integrator

__all__ = [
    "AssimilationWarning",
    "Assimilator",
    "Covariance",
    "Estimate",
    "Input",
    "InputError",
    "Integrator",
    "Interrupted",
    "LogUniform",
    "Model",
    "Observations",
    "Optimum",
    "PetabProblem",
    "Predictions",
    "Profile",
    "Result",
    "Samples",
    "Sensor",
    "Simulator",
    "StorageError",
    "TorchdaError",
    "TrainedModel",
    "Training",
    "TruncatedNormal",
    "assimilate",
    "collocation_points",
    "extend",
    "filters",
    "karhunen_loeve",
    "load_result",
    "log_likelihood",
    "log_likelihood_and_error",
    "noise",
    "optimize",
    "read_observations",
    "read_petab",
    "simulate",
    "simulate_realisations",
    "train_filter",
    "train_model",
]
