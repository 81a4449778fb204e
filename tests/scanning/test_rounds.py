"""Which points each round of a chunk is given."""

import numpy as np
from scans import close

import jaxneuro as jn
from jaxneuro.scanning.rounds import Rounds


class Limited:
    def __init__(self, allowance):
        self.allowance, self.batches = allowance, []

    def runner(self):
        def run(scanned, count, progress):
            self.batches.append(scanned[0])
            progress(count)
            return [2 * scanned[0], np.where(scanned[0] > self.allowance, jn.Status.STEP_LIMIT, 0)]

        return run


def test_easy_points_are_run_once_and_hard_ones_together():
    needs, done = np.tile([1.0] * 9 + [500.0], 3000), []
    first, second, last = rounds = [Limited(10), Limited(100), Limited(np.inf)]
    values, status = Rounds(rounds, 1, 16).runner()([needs], len(needs), done.append)
    close([values, status], [2 * needs, 0 * needs], 0)
    assert sum(map(len, first.batches)) == sum(done) == len(needs)
    assert sum(map(len, second.batches)) == 128  # tried, and found useless
    close(last.batches, [[500.0] * 3000], 0)


def test_pools_get_a_round_only_if_it_leaves_few_points_and_none_once_those_are_all_under_way():
    needs = np.tile([1.0] * 10 + [50.0] * 9 + [5000.0], 100)
    first, second, third, last = rounds = [Limited(10), Limited(100), Limited(1000), Limited(np.inf)]
    values, status = Rounds(rounds, 1, 16, in_flight=512).runner()([needs], len(needs), lambda n: None)
    close([values, status], [2 * needs, 0 * needs], 0)
    assert list(map(len, first.batches)) == [128]  # it would finish only half
    assert sum(map(len, second.batches)) > 1900
    assert not third.batches
    close(last.batches, [[5000.0] * 100], 0)
