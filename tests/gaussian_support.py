"""Exact answers for linear Gaussian models, worked out with numpy alone."""

import numpy as np

OU2_NOISE = np.array([[3.0, 0.0], [-0.5, 2.0]])


def kalman(y, transition, process_covariance, error_variance, mean):
    """For x' = transition @ x + noise from a known start, and y = x + error. Leading axes run side by side.

    Gives the log likelihood, and the mean and the covariance after the last row of y.
    """
    size, loglik = len(mean), 0.0
    mean, covariance = np.array(mean, float)[:, None], np.zeros((size, size))
    for row in np.reshape(y, (-1, size)):
        mean = transition @ mean
        covariance = transition @ covariance @ transition.mT + process_covariance
        total, surprise = covariance + error_variance * np.eye(size), row[:, None] - mean
        inverse = np.linalg.inv(total)
        loglik += -0.5 * (
            np.linalg.slogdet(2 * np.pi * total)[1] + (surprise.mT @ inverse @ surprise)[..., 0, 0]
        )
        mean, covariance = (
            mean + covariance @ inverse @ surprise,
            covariance - covariance @ inverse @ covariance,
        )
    return loglik, mean[..., 0], covariance


def gompertz(model, r=0.1, sigma=0.1, tau=0.1):
    """On the log scale, with K = 1."""
    logs = np.log(model.data["Y"].to_numpy())
    r, sigma, tau = (np.asarray(value)[..., None, None] for value in np.broadcast_arrays(r, sigma, tau))
    loglik, mean, covariance = kalman(logs, np.exp(-r), sigma**2, tau**2, [0.0])
    return loglik - logs.sum(), mean, covariance


def ou2_transition(a11=0.8, a12=0.3, a21=-0.5, a22=0.9):
    entries = np.stack(np.broadcast_arrays(a11, a12, a21, a22), axis=-1)
    return entries.reshape(*entries.shape[:-1], 2, 2)


def ou2(model, tau=1.0, **entries):
    y = model.data[["y1", "y2"]].to_numpy()
    return kalman(y, ou2_transition(**entries), OU2_NOISE @ OU2_NOISE.T, tau**2, [-3.0, 4.0])


def first_rows(name, count, **options):
    """A ready model with only the beginning of its data."""
    import pompdsl

    return pompdsl.load(name, pompdsl.load(name).data[:count], **options)
