"""The settings of the exact sampler. It is named where a filter is, but is none: `infer/sampler` runs it."""

from dataclasses import KW_ONLY, dataclass

from torchda.errors import require_choice, require_integer

FEWEST_MEMBERS = 64
USUAL_MEMBERS = 2048


@dataclass(frozen=True)
class SMC:
    """Sequential Monte Carlo with tempering (Del Moral, Doucet and Jasra, 2006): the posterior of the whole record.

    It draws parameters and starts. The result is the record of those draws on their way through the rows.

    Args:
        members: By default 2048, more for over 16 unknowns, and 512 for a simulator or with `inner_members`.
        inner: For a model with process noise, the filter that gives the likelihood: `kalman`, `particle`, or
            `ensemble`, which is approximate. `auto` takes the first that suits.
        inner_members: Of each member's own particle or ensemble filter. By default a trial decides.
    """

    members: int | None = None
    _: KW_ONLY
    inner: str = "auto"
    inner_members: int | None = None

    def __post_init__(self) -> None:
        require_choice("filter.inner", self.inner, ["auto", "kalman", "particle", "ensemble"])
        if self.members is not None:
            require_integer("filter.members", self.members, FEWEST_MEMBERS)
        if self.inner_members is not None:
            require_integer("filter.inner_members", self.inner_members, 2)
