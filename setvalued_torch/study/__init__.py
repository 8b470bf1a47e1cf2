"""The paper's six experiments on one file of scores, with their figures and a report."""
