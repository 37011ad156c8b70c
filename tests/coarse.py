"""Overrides that make the large spatial models, and their experiments, as cheap as the others."""

COARSE = {
    "kolmogorov": ["model.size=13", "model.states.velocity.spin_up=1", "model.states.velocity.snapshots=12"],
    "kuramoto_sivashinsky": ["model.size=12", "model.parameters.length=22", "model.states.u.spin_up=2"],
    "learn_lorenz96": ["model.size=6", "train.steps=2"],
    "lorenz96_two_scale": ["model.size=4", "model.states.y.size=8"],
    "qg": ["model.size=9", *(f"model.states.psi.{key}" for key in ("spin_up=10", "spacing=1.25", "snapshots=12"))],
}
