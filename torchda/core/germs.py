"""A model's priors as functions of independent standard random variables, and so as expansions."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, LowRankMultivariateNormal, MultivariateNormal, Normal

from torchda.algebra import padded, triangular
from torchda.errors import InputError
from torchda.models.distributions import stated_support
from torchda.models.layout import Computed, Dependent, Variable
from torchda.models.model import Model
from torchda.models.options import started
from torchda.models.samples import Samples
from torchda.models.sampling import marginal_law, quantiles_within
from torchda.polynomials.basis import HERMITE, LEGENDRE, Basis, basis_of
from torchda.polynomials.nodes import regression_nodes
from torchda.polynomials.regression import nataf_expansion
from torchda.randomness import Stream, generator

NODES, DRAWS, TAIL, NEGLIGIBLE = 64, 2**16, 1e-15, 1e-9
KNOTS, REACH = 8193, 6.0


class Germs:
    """One germ for each uncertain component, or for `everyone`. All tensors here are float64 on the CPU.

    A prior of finite range gets a uniform germ, unless all are to be `normal`.
    """

    def __init__(self, model: Model, normal: bool = False, everyone: bool = False) -> None:
        self.model = model
        if unknown := [own.name for own in model.estimated if own.name in model.parents]:
            raise InputError(f"An expansion cannot hold a prior that depends on '{unknown[0]}'. Use smc or particle.")
        uncertain = [v for v in model.variables.values() if everyone or isinstance(v.prior, Distribution | Dependent)]
        self.variables = uncertain or model.states[:1]
        self.places = [index for v in self.variables for index in range(v.place.start, v.place.stop)]
        self._family = {v.name: HERMITE if normal or not _finite_range(v) else LEGENDRE for v in self.variables}
        self.families = tuple(self._family[v.name] for v in self.variables for _ in range(v.size))

    def expansion(self, basis: Basis) -> Tensor:
        """The prior's coefficients (terms, variables) on the update scale. Its mean and covariance are kept in full.

        Dependent priors are zero until it is `conditioned`, and computed starts until it is `started`.
        """
        coefficients = self.model.lower.new_zeros((basis.terms, self.model.size))
        for variable in self.model.variables.values():
            if isinstance(variable.prior, Tensor):
                coefficients[0, variable.place] = self._on_update_scale(variable, variable.prior.reshape(1, -1))[0]
                continue
            if isinstance(variable.prior, Computed | Dependent | Samples):
                continue
            germs = self.places.index(variable.place.start) + np.arange(variable.size)
            keys = basis.find.keys[1 + germs]
            if marginal_law(variable.prior) is None:
                own = basis_of((HERMITE,) * variable.size, basis.degree, basis.index_set)
                rows, joint = basis.find(own.indices.astype(np.uint64) @ keys), self._joint(variable, own)
                coefficients[torch.from_numpy(rows), variable.place] = joint
            else:
                rows = basis.find(np.arange(basis.degree + 1, dtype=np.uint64)[:, None] * keys)
                columns = torch.arange(variable.place.start, variable.place.stop, device="cpu")
                coefficients[torch.from_numpy(rows), columns] = self._marginals(variable, basis.degree)
        if given := [self.model.variables[name] for name in self.model.given]:  # One normal law keeps them paired.
            members = self.model.sample(self.model.given[given[0].name].count, generator(0, Stream.PROBE))
            places = [place for variable in given for place in self.model.locate(variable.name)]
            members = self.model.to_update_scale(members[None])[0, :, places]
            linear = torch.from_numpy(basis.find(basis.find.keys[1 + np.searchsorted(self.places, places)]))
            coefficients[0, places] = mean = members.mean(0)
            coefficients[linear[:, None], places] = triangular(members - mean) / (len(members) - 1) ** 0.5
        return coefficients

    def conditioned(self, coefficients: Tensor, basis: Basis) -> Tensor:
        """Expansions (runs, terms, variables) with the dependent priors, at the values of the held parameters."""
        model = self.model
        parents = {name: coefficients[:, 0, own.place] for name, own in model.variables.items()}
        for variable in model.dependent:
            law, place = model.conditional(variable, parents), variable.place
            logarithmic = place.start in model.logarithmic
            if (
                not law.is_normal
                or model.upper[place].isfinite().any()
                or model.lower[place].isfinite().any() != logarithmic
            ):
                raise InputError(
                    f"The prior of '{variable.name}' is a function, which an expansion takes only if it is normal or "
                    "log-normal, without bounds. Use an ensemble filter, such as etkf."
                )
            coefficients, first = coefficients.clone(), 1 + self.places.index(place.start)
            coefficients[:, 0, place] = law.centre.where(law.valid.unsqueeze(-1), torch.nan)
            rows = torch.from_numpy(basis.find(basis.find.keys[first : first + variable.size]))
            coefficients[:, rows, place] = law.root.mT
        return coefficients

    def started(self, coefficients: Tensor, basis: Basis) -> Tensor:
        """Expansions (runs, terms, variables) with the computed starts fitted to the parameters' own expansions.

        What the fit leaves over goes to those states' own germs, if they have any.
        """
        model = self.model
        if not model.computed:
            return coefficients
        nodes, places = regression_nodes(basis), [i for state in model.computed for i in model.locate(state.name)]
        points = nodes.values(coefficients)
        # Without the bounds a linear start stays exactly linear, so they hold only where the start needs them.
        free, bounded = started(model, model.scale.invert(points)), model.started(model.from_update_scale(points))
        values = model.to_update_scale(free.where(free.isfinite(), bounded))[..., places]
        coefficients = coefficients.clone()
        coefficients[..., places] = fitted = nodes.fit(values)
        if set(places) <= set(self.places):
            left = triangular(values - nodes.values(fitted)) / len(nodes) ** 0.5
            rows = torch.tensor([1 + self.places.index(place) for place in places], device="cpu")
            coefficients[:, rows[:, None], places] += left * (left.abs() > NEGLIGIBLE * values.abs().amax(1, True))
        return coefficients

    def values(self, points: np.ndarray) -> Tensor:
        """The variables (count, variables) at these values of the germs (count, germs)."""
        columns = []
        for variable in self.model.variables.values():
            if isinstance(variable.prior, Tensor):
                columns.append(variable.prior.reshape(1, -1).expand(len(points), -1))
            elif isinstance(variable.prior, Dependent):
                raise InputError(f"The prior of '{variable.name}' is a function, and realisations need a fixed law.")
            elif isinstance(variable.prior, Computed):
                columns.append(self.model.lower.new_zeros((len(points), variable.size)))
            else:
                first = self.places.index(variable.place.start)
                levels = self._family[variable.name].cdf(points[:, first : first + variable.size])
                columns.append(self._quantiles(variable, levels))
        return self.model.started(torch.cat(columns, 1))

    def points(self, names: Sequence[str], values: Tensor) -> Tensor:
        """The inverse of `values`, from the named random inputs (..., inputs). NaN, which only pads, becomes zero."""
        own, given = [self.model.names[place] for place in self.places], values.cpu().double().numpy()
        if sorted(names) != sorted(own):
            raise InputError(f"The model's random inputs are {', '.join(own)}, but the data give {', '.join(names)}.")
        (knots, table), columns = self._inverse, []
        for name, germs, levels in zip(own, knots.T, table.T, strict=True):
            column, slack = given[..., list(names).index(name)], 1e-4 * (levels[3 * KNOTS // 4] - levels[KNOTS // 4])
            if (outside := (column < levels[0] - slack) | (column > levels[-1] + slack)).any():
                raise InputError(
                    f"A realisation has {name} = {column[outside][0]:g}, and its prior reaches from {levels[0]:g} to "
                    f"{levels[-1]:g}. Give the prior the distribution that the realisations come from."
                )
            columns.append(np.nan_to_num(np.interp(column, levels, germs)))
        return torch.from_numpy(np.stack(columns, -1))

    @cached_property
    def _inverse(self) -> tuple[np.ndarray, np.ndarray]:
        knots = np.stack([np.linspace(-1, 1, KNOTS) * (REACH if f is HERMITE else 1) for f in self.families], 1)
        return knots, self.values(knots)[:, self.places].numpy()

    def _on_update_scale(self, variable: Variable, values: Tensor) -> Tensor:
        tiny = torch.finfo(values.dtype).tiny
        return values.clamp_min(tiny).log() if variable.place.start in self.model.logarithmic else values

    def _marginals(self, variable: Variable, degree: int) -> Tensor:
        """(degree + 1, components), each in its own germ."""
        family, law, place = self._family[variable.name], marginal_law(variable.prior), variable.place
        bounded = self.model.bounded and (self.model.lower[place].isfinite() | self.model.upper[place].isfinite()).any()
        if type(law) is Normal and degree and not bounded:
            linear = torch.stack([law.loc.flatten(), law.scale.flatten()]).to(self.model.lower)
            return padded(linear, degree + 1)
        nodes, weights = family.gauss(NODES)
        values = self._on_update_scale(variable, self._quantiles(variable, family.cdf(nodes)[:, None]))
        shares, design = torch.from_numpy(weights), torch.from_numpy(family.design(nodes, degree))
        mean = shares @ values
        spread, shape = (shares @ (values - mean).square()).sqrt(), (design[:, 1:].T * shares) @ (values - mean)
        shape = shape * (shape.abs() > NEGLIGIBLE * spread)
        return torch.cat([mean[None], shape * (spread / shape.norm(dim=0)).nan_to_num()])

    def _joint(self, variable: Variable, basis: Basis) -> Tensor:
        prior, place = variable.prior, variable.place
        bounded = self.model.lower[place].isfinite().any() or self.model.upper[place].isfinite().any()
        if isinstance(prior, MultivariateNormal | LowRankMultivariateNormal) and not (bounded or prior.batch_shape):
            linear = torch.cat([prior.loc[None], prior.scale_tril.T]).to(self.model.lower)
            return padded(linear, basis.terms)
        return nataf_expansion(self._on_update_scale(variable, self._draws(variable))[None], basis)[0]

    def _draws(self, variable: Variable) -> Tensor:
        return self.model.sample_of(variable, DRAWS, generator(0, Stream.PROBE))

    def _quantiles(self, variable: Variable, levels: np.ndarray) -> Tensor:
        """Of the prior within the model's bounds, at levels (count, components or 1)."""
        law = marginal_law(variable.prior)
        shares = torch.from_numpy(levels).clamp(TAIL, 1 - TAIL).expand(-1, variable.size)
        if law is None:
            raise InputError(f"The components of '{variable.name}' depend on each other. Give each its own prior.")
        lower, upper = self.model.lower[variable.place], self.model.upper[variable.place]
        exact = quantiles_within(law, lower, upper, shares)
        return self._draws(variable).sort(0).values.gather(0, (shares * DRAWS).long()) if exact is None else exact


def _finite_range(variable: Variable) -> bool:
    law = marginal_law(variable.prior)
    if law is None:
        return False
    support = stated_support(law)
    return bool(support.lower.isfinite().all() and support.upper.isfinite().all())
