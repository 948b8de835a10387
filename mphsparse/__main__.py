"""`python -m mphsparse`: fit a real table, a simulated one far too large to list, and a panel with dropouts."""

import mphsparse as mph


def main() -> None:
    """Print three fits."""
    print("ANES 1996: do voters place themselves and Clinton alike, from left to right?\n")
    voters = mph.Table.from_frame(mph.datasets.anes96(), variables=["selfLR", "ClinLR", "DoleLR"])
    print(mph.fit(voters, mph.marginal_homogeneity(["selfLR", "ClinLR"])).summary())
    print("\n\nA simulated panel: do 2,000 people answer alike in 20 waves, on 5 levels?\n")
    panel = mph.Table.from_frame(mph.datasets.simulated_panel(2000, 20, 5, drift=0.1))
    fit = mph.fit(panel, mph.marginal_homogeneity(panel.names))
    test = fit.test()
    print(f"The test that holds its size on this sparse table ({test.method}) has p = {test.pvalue:.2g}.\n")
    print(fit.summary())
    print("\n\nA simulated panel with dropouts: what is the mean answer in the last of 8 waves, had nobody left?\n")
    visits = mph.datasets.simulated_visits(2000, waves=8, levels=3)
    answers = mph.Table.from_long(visits, "id", "wave", "y", missing="keep")
    chain = mph.fit(answers, mph.markov(answers.names))
    print(chain.estimate(mph.mean(answers.names[-1])), *chain.notes.values(), sep="\n\n")


if __name__ == "__main__":
    main()
