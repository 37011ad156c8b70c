def decay(t, x, p):
    return {"a": p.k - x.a}
