import numpy as np


def unconducted_p(tracks, waves):
    return np.zeros((0, 3))
