class Posterior:
    pass
