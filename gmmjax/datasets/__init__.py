"""Public-domain data."""

from importlib import resources

import numpy as np

__all__ = ["us_consumption"]


def us_consumption() -> dict[str, np.ndarray]:
    """US consumption growth and the real return on Treasury bills: 202 quarters, 1959Q2 to 2009Q3.

    ``growth`` is real consumption a head over last quarter's. ``ret`` is (1 + last quarter's bill
    rate / 400) × last quarter's CPI / this quarter's. ``year`` and ``quarter`` date the rows.

    The source is the public-domain ``macrodata`` table of statsmodels, compiled by Skipper Seabold
    from the Federal Reserve Bank of St. Louis (FRED) and the US Bureau of Labor Statistics.

    Examples
    --------
    >>> gj.datasets.us_consumption()["growth"].shape
    (202,)
    """
    with resources.files(__name__).joinpath("us_consumption.csv").open() as file:
        year, quarter, growth, ret = np.loadtxt(file, delimiter=",", skiprows=1).T.copy()
    return {"year": year.astype(int), "quarter": quarter.astype(int), "growth": growth, "ret": ret}
