"""`python -m linmod` fits an example on a bundled data set."""

import linmod


def main() -> None:
    wages = linmod.datasets.load("wages")
    fit = linmod.OLS("log(wage) ~ education*experience + C(ethnicity)", data=wages).fit()
    print(fit.summary())
    for typ in ("sequential", "partial"):
        table = fit.anova(typ).to_string(float_format="{:.4g}".format, na_rep="")
        print(f"\nAnalysis of variance, {typ} sums of squares\n{table}")
    new = {"education": [12, 16], "experience": [10, 10], "ethnicity": ["cauc", "other"]}
    print(
        f"\nPredictions for {new}\n{fit.get_prediction(new).summary_frame().round(3).to_string()}"
    )


if __name__ == "__main__":
    main()
