"""Rebuild gmmjax/datasets/us_consumption.csv from the public-domain macrodata of statsmodels."""

from pathlib import Path

from statsmodels.datasets import macrodata

TARGET = Path(__file__).parents[1] / "gmmjax" / "datasets" / "us_consumption.csv"


def main() -> None:
    macro = macrodata.load_pandas().data
    per_head = macro["realcons"] / macro["pop"]
    table = macro[["year", "quarter"]].astype(int)
    table["growth"] = per_head / per_head.shift()
    table["ret"] = (1 + macro["tbilrate"].shift() / 400) * macro["cpi"].shift() / macro["cpi"]
    table.iloc[1:].to_csv(TARGET, index=False, lineterminator="\n")


if __name__ == "__main__":
    main()
