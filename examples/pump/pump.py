"""A pump fills a leaking tank. pump.csv is simulated, with a gain of 0.6 and a leak of 0.35."""


def tank(t, x, p):
    return {"level": p.gain * p.voltage - p.leak * x.level.clamp_min(0).sqrt()}
