"""Log-linear joint distributions of small treewidth, fitted by sum-product without a list of the cells."""
