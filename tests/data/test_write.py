import csv

import pandas as pd

from covzoo.data.write import write_table


def test_no_label_or_cell_of_text_is_a_formula_and_numbers_stay_numbers(tmp_path):
    index = pd.MultiIndex.from_tuples([("=a", 1), (" =b", 2)], names=["+c", "step"])
    table = pd.DataFrame({"@d": [-1.5, 2], "text": ["-e", None], "mixed": [-3, "\t=f"]}, index)
    table["kind"] = pd.Categorical(["=g", "h"])
    before = table.copy(deep=True)
    write_table(table, tmp_path / "a.csv")
    assert list(csv.reader((tmp_path / "a.csv").read_text().splitlines())) == [
        ["'+c", "step", "'@d", "text", "mixed", "kind"],
        ["'=a", "1", "-1.5", "'-e", "-3", "'=g"],
        ["' =b", "2", "2.0", "", "'\t=f", "h"],
    ]
    pd.testing.assert_frame_equal(table, before)
