import hashlib

import numpy as np
import pytest

from pompdsl.errors import UsageError
from pompdsl.runs.seeds import choose_seed, derive_seed, generator


def test_fresh_seeds_are_short_and_differ():
    seeds = {choose_seed(None) for _ in range(100)}
    assert len(seeds) > 90 and all(0 <= seed < 2**31 for seed in seeds)


def test_a_given_seed_becomes_a_plain_integer():
    assert repr(choose_seed(np.int64(0))) == "0"


@pytest.mark.parametrize("seed", [-1, 1.5, "1", True, 2**63])
def test_bad_seeds_are_refused(seed):
    with pytest.raises(UsageError, match="whole number"):
        choose_seed(seed)


def test_derivation_is_the_documented_hash():
    digest = hashlib.sha256(b'[1,"start",7]').hexdigest()
    assert derive_seed(1, "start", 7) == derive_seed(np.int32(1), "start", np.int64(7))
    assert derive_seed(1, "start", 7) == int(digest[:16], 16) // 2


def test_labels_cannot_run_together():
    labels = [(), (1,), ("1",), (1, 2), (12,), (2, 1), ("a", "b"), ("ab",), ('a","b',), ("",)]
    assert len({derive_seed(5, *some) for some in labels}) == len(labels)


def test_generators_follow_their_labels():
    assert generator(1, "a").random() == generator(1, "a").random() != generator(1, "b").random()
