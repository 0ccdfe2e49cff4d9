def H(s, field=1.0):
    return s[1:, 2] @ s[:-1, 2] + field * s[:, 0].sum()
