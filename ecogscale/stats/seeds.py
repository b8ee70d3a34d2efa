"""Random numbers that follow from a seed and names alone, and so never from workers, chunks or order."""

import hashlib

import numpy as np

from ecogscale.errors import check_count


def generator(seed: int, *names: str | int) -> np.random.Generator:
    check_count("seed", seed, 0)
    key = repr([int(seed), *(str(name) for name in names)]).encode()
    return np.random.Generator(np.random.PCG64(int.from_bytes(hashlib.sha256(key).digest(), "little")))
