"""What calls the filters many times: the likelihood, the sampler, and training."""
