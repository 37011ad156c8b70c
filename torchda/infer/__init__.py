"""What calls the filters many times: the sampler and training."""
