"""What can be estimated: labelled functions of a few margins."""
