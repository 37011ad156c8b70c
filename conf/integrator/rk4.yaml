# Fixed steps of the 3/8 rule; on a CPU it can run as a compiled kernel.
method: rk4
step: ${model.step}
fused: auto
