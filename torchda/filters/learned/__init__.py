"""The neural filter that is trained once. Its training is in `torchda.infer.training`."""
