import numpy as np

import covzoo as cz
from covzoo.models.parts.growing import appended


def test_branches_from_one_array_do_not_overwrite_each_other():
    trunk = appended(np.arange(3.0), np.array([3.0]))
    first, second = appended(trunk, np.array([4.0])), appended(trunk, np.array([-4.0]))
    assert np.shares_memory(trunk, first) and not np.shares_memory(trunk, second)
    assert (trunk.tolist(), first[-1], second[-1]) == ([0, 1, 2, 3], 4, -4)
    assert appended(first[::-1], np.array([9.0])).tolist() == [4, 3, 2, 1, 0, 9]


def test_a_run_of_updates_does_not_copy_the_history():
    y = cz.datasets.fx(["EUR", "JPY"], "2005", "2005")
    first = cz.UWAR(delta=0.95).fit(y[:200]).update(y[200:201])
    second = first.update(y[201:202])
    for name in ("y", "time"):
        assert np.shares_memory(
            first.record.data[name].to_numpy(), second.record.data[name].to_numpy()
        )
