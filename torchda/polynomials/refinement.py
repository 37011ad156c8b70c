"""A basis inside a richer one, whose further terms many realisations can determine."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchda.polynomials.basis import Basis, basis_of
from torchda.polynomials.indices import term_count
from torchda.polynomials.table import Table

REALISATIONS_PER_TERM, MOST_TERMS = 4, 500


@dataclass(frozen=True)
class Refinement:
    coarse: Basis
    fine: Basis

    @classmethod
    def of(cls, coarse: Basis, realisations: int) -> "Refinement":
        """The highest total degree, up to twice the basis's own and one, that so many realisations support."""
        for degree in range(2 * coarse.degree + 1, coarse.degree - 1, -1):
            if term_count(coarse.germs, degree) <= min(MOST_TERMS, realisations / REALISATIONS_PER_TERM):
                return cls(coarse, basis_of(coarse.families, degree))
        return cls(coarse, coarse)

    @cached_property
    def _places(self) -> Table:
        return Table(self.fine.find(self.fine.find.keys_of(self.coarse.indices)))

    def narrowed(self, coefficients: Tensor) -> Tensor:
        """(runs, fine terms, n) to (runs, coarse terms, n)."""
        return coefficients.index_select(1, self._places.like(coefficients))

    def widened(self, coefficients: Tensor) -> Tensor:
        wide = coefficients.new_zeros((len(coefficients), self.fine.terms, coefficients.shape[2]))
        return wide.index_copy_(1, self._places.like(coefficients), coefficients)
