def H(p, q, stiffness):
    return p @ p / 2 + stiffness * (q @ q) ** 2


def radius_squared(p, q):
    return q @ q


def angular_momentum(p, q):
    return q[0] * p[1] - q[1] * p[0]
