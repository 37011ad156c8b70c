# For stiff models: Euler steps, implicit in the linear part.
method: semi_implicit
step: ${model.step}
fused: auto
