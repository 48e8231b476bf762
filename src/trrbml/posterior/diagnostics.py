"""How many independent draws some chains are worth, and whether they agree.

Both follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), on split chains.
"""

import numpy as np

_TAILS = 0.05, 0.95


def diagnose(chains: np.ndarray) -> tuple[float, float]:
    """Return the least effective size of the bulk and of either tail, and R-hat.

    ``chains`` has a row for each chain.
    """
    from scipy.special import ndtri

    half = chains.shape[1] // 2
    split = np.vstack([chains[:, :half], chains[:, -half:]])
    # Equal values share a rank, or a quantity that rests at a limit would seem to drift.
    _, places, counts = np.unique(split.ravel(), return_inverse=True, return_counts=True)
    if len(counts) == 1:
        return float(chains.size), 1.0
    ranks = ((np.cumsum(counts) - counts / 2) / split.size)[places].reshape(split.shape)
    tails = (1.0 * (ranks < share) for share in _TAILS)
    found = [_effective(each) for each in (ndtri(ranks), *tails) if np.ptp(each)]
    return min(size for size, _ in found), found[0][1]


def _effective(chains: np.ndarray) -> tuple[float, float]:
    length, means = chains.shape[1], chains.mean(axis=1)
    spectra = np.fft.rfft(chains - means[:, None], padded := 2 ** (2 * length - 1).bit_length())
    lagged = (
        np.fft.irfft((spectra.real**2 + spectra.imag**2).mean(axis=0), padded)[:length] / length
    )
    within, total = lagged[0] * length / (length - 1), lagged[0] + means.var(ddof=1)
    correlations = np.append(1, 1 - (within - lagged[1:]) / total)
    # Geyer's sums of pairs are positive and fall, until noise takes over.
    pairs = np.minimum.accumulate(correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1))
    time = max(2 * float(pairs[pairs > 0].sum()) - 1, 1.0)
    return chains.size / time, float(np.sqrt(total / max(within, 1e-300)))
