# For stiff models: steps of order 2, implicit in the linear part.
method: crank_nicolson
step: ${model.step}
fused: auto
