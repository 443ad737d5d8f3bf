"""The data that ship with the package."""

import gmmjax as gj
from tests.common import close


def test_the_data_follow_from_the_public_table():
    from statsmodels.datasets import macrodata

    table, shipped = macrodata.load_pandas().data, gj.datasets.us_consumption()
    spent, before = table.realcons / table["pop"], table.shift()
    close(shipped["growth"], (spent / spent.shift())[1:], 1e-14)
    close(shipped["ret"], ((1 + before.tbilrate / 400) * before.cpi / table.cpi)[1:], 1e-14)
