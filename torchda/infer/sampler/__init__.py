"""The tempered sampler, which draws from the posterior of a whole record."""
